"""The tables of a scenario, each checked on its own. `docs/scenarios.md` describes every key."""

import re
import unicodedata
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from grs_sionna.splitting.limits import MAX_RX_ANTENNAS, PAPER_SOLVERS
from grs_sionna.splitting.objectives import Fairness
from grs_sionna.splitting.schemes import SCHEMES
from grs_sionna.study.errors import BadKeyError
from grs_sionna.study.scenario.tables.ranges import (
    AngleRange,
    Decibels,
    GainRange,
    Range,
    Spread,
    SpreadRange,
)


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def one_line(value: str) -> str:
    """A title or a label in its one spelling."""
    # Labels that look alike must be one label, or a shared message would quietly become two.
    value = re.sub(
        r"[^\S\r\n]+", " ", re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", value))
    ).strip()
    if not 0 < len(value) <= 200 or any(unicodedata.category(char) == "Cc" for char in value):
        raise ValueError(f"must be one line of 1 to 200 characters, got {value[:200]!r}")
    return value


def label(value: Any) -> int | str:
    """A user's or a message's label. TOML keys are always text, so 1 and "1" must be the same label."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, str | int):
        raise ValueError(f"must be a whole number or a name in quotes, got {value!r}")
    text = one_line(str(value))
    return int(text) if re.fullmatch(r"0|-?[1-9][0-9]*", text) else text


Text = Annotated[str, AfterValidator(one_line)]
Label = Annotated[int | str, BeforeValidator(label)]
if TYPE_CHECKING:
    SchemeName = str
    CurveKind = str
else:
    SchemeName = Literal[*SCHEMES, "bound"]
    CurveKind = Literal[SchemeName, "given"]
Watts = Annotated[float, Field(ge=1e-30, le=1e30)]
Share = Annotated[float, Field(ge=1e-9, le=1)]
Gains = Decibels | tuple[Decibels, ...] | GainRange
Azimuths = float | tuple[float, ...] | AngleRange
AnyTable = TypeVar("AnyTable", bound=Table)

MAX_PAIRS = 1024
"""Of a transmit and a receive antenna. A covariance has the square of their number."""
_PER_USER_KEYS = ("gain_db", "azimuth_deg", "spread_deg", "user_positions_m", "speed_m_s")
_CLOSED_FORMS = ("zf", "rzf", "mrt")
_JUDGING_KEYS = {"csi", "error_variance", "error_exponent", "objective", "fairness", "decoding", "bundle"}
"""The settings that apply to given beams too. The others steer a solver."""


class System(Table):
    antennas: int = Field(ge=1, le=MAX_PAIRS)
    rx_antennas: int = Field(default=1, ge=1, le=MAX_RX_ANTENNAS)
    subcarriers: int = Field(ge=1, le=65_536)
    subcarrier_spacing_hz: float = Field(default=30e3, gt=0, le=1e12)
    snr_db: Decibels | None = None
    power_w: Watts | None = None
    noise_w: Watts | None = None
    power_per_antenna: Share | tuple[Share, ...] | None = None

    @model_validator(mode="after")
    def _power_is_given_once(self) -> Self:
        given = [key for key in ("snr_db", "power_w", "noise_w") if getattr(self, key) is not None]
        if given not in (["snr_db"], ["power_w", "noise_w"]):
            found = " and ".join(given) or "none of them"
            raise ValueError(f"needs either snr_db, or both power_w and noise_w, but has {found}")
        return self

    @model_validator(mode="after")
    def _limits_fit_the_antennas(self) -> Self:
        shares = self.power_per_antenna
        if isinstance(shares, tuple) and len(shares) != self.antennas:
            reason = f"needs one number, or one entry per antenna, {self.antennas}, not {len(shares)}"
            raise BadKeyError("power_per_antenna", reason)
        return self

    @model_validator(mode="after")
    def _pairs_are_few_enough(self) -> Self:
        if (pairs := self.antennas * self.rx_antennas) > MAX_PAIRS:
            raise BadKeyError("rx_antennas", f"times antennas is {pairs:,}, and the limit is {MAX_PAIRS:,}")
        return self

    @property
    def channel_shape(self) -> list[int]:
        """That of one user's channel: `[subcarriers, (several rx antennas,) antennas]`."""
        return [self.subcarriers, *[self.rx_antennas] * (self.rx_antennas > 1), self.antennas]

    @property
    def antenna_limits(self) -> float | tuple[float, ...] | None:
        """`power_per_antenna` in the unit of `power`."""
        shares = self.power_per_antenna
        if isinstance(shares, tuple):
            return tuple(share * self.power for share in shares)
        return None if shares is None else shares * self.power

    @property
    def power(self) -> float:
        """The total transmit power. With `snr_db` it is 1 per subcarrier."""
        return self.power_w or float(self.subcarriers)

    @property
    def no(self) -> float:
        """The noise power on one subcarrier."""
        return self.noise_w or 10 ** (-(self.snr_db or 0) / 10)


def for_first_users(table: AnyTable, num_users: int) -> AnyTable:
    """A table whose lists with an entry for each user end after `num_users`."""
    lists = _per_user_lists(table)
    return table.model_copy(update={key: values[:num_users] for key, values in lists.items()})


def check_per_user(table: Table, name: str, num_users: int) -> None:
    """Refuse a list in the table of this name that does not have one entry for each user."""
    for key, values in _per_user_lists(table).items():
        if len(values) != num_users:
            raise BadKeyError(f"{name}.{key}", f"needs one entry per user, {num_users}, not {len(values)}")


def _per_user_lists(table: Table) -> dict[str, tuple[Any, ...]]:
    return {key: values for key in _PER_USER_KEYS if isinstance(values := getattr(table, key, None), tuple)}


class ChannelTable(Table):
    """What all channel models share."""

    @property
    def ranges(self) -> dict[str, Range]:
        """The keys that take random values."""
        return {key: value for key, value in self if isinstance(value, Range)}


class RayleighChannel(ChannelTable):
    """What the models with a known covariance share."""

    gain_db: Gains = 0.0
    delay_spread_s: float | None = Field(default=None, ge=0, le=1)
    rx_correlation: float = Field(default=0.0, ge=0, le=1)


class IidChannel(RayleighChannel):
    model: Literal["iid"]


class OneRingChannel(RayleighChannel):
    model: Literal["one-ring"]
    azimuth_deg: Azimuths
    spread_deg: Spread | tuple[Spread, ...] | SpreadRange
    groups: int | None = Field(default=None, ge=1)
    array: Literal["linear", "circular"] = "linear"
    spacing_wavelengths: float = Field(default=0.5, gt=0, le=20)


class Optimizer(Table):
    csi: Literal["instantaneous", "statistical"] = "instantaneous"
    error_variance: float = Field(default=0.0, ge=0, le=1)
    error_exponent: float = Field(default=0.0, ge=0, le=10)
    objective: Literal["weighted-sum", "max-min", "proportional-fair"] = "weighted-sum"
    fairness: Fairness = "slot"
    decoding: Literal["joint", "sic"] = "joint"
    solver: Literal["fast", "zf", "rzf", "mrt", "cccp", "ssca", "correlated", "iid"] = "fast"
    bundle: int = Field(default=1, ge=1, le=65_536)
    streams: int | None = Field(default=None, ge=1, le=MAX_RX_ANTENNAS)
    layers: tuple[tuple[Label, ...], ...] | None = None
    max_layers: int | None = Field(default=None, ge=1)
    clusters: tuple[tuple[Label, ...], ...] | None = None
    num_starts: int | None = Field(default=None, ge=1, le=10_000)
    num_samples: int | None = Field(default=None, ge=4, le=1_000_000)
    tolerance: float | None = Field(default=None, gt=0, lt=1)


class SchedulerTable(Table):
    slots_per_drop: int = Field(default=200, ge=1, le=100_000)


Names = Annotated[tuple[str, ...], Field(min_length=2)]
"""Several arrays of a file that make up one."""


class BeamFile(Table):
    path: str
    variable: str | Names | None = None
    axes: tuple[Literal["slots", "layers", "subcarriers", "antennas", "streams", "parts"], ...] = (
        "slots",
        "layers",
        "subcarriers",
        "antennas",
    )
    conjugate: bool = False
    scale: Literal["none", "full-power"] = "none"

    @model_validator(mode="after")
    def _axes_are_distinct(self) -> Self:
        if len(set(self.axes)) < len(self.axes):
            raise BadKeyError("axes", "names an axis twice")
        return self


class Curve(Optimizer):
    """One line in the plots: a scheme, with the settings in which it departs from `[optimizer]`.

    The scheme "given" has its beams from the file `beams`, or else from a function that `run_study` gets.
    Its `layers` say who decodes each beam.
    """

    scheme: CurveKind
    label: Text | None = None
    beams: BeamFile | None = None

    @model_validator(mode="before")
    @classmethod
    def _beams_imply_the_scheme(cls, data: Any) -> Any:
        return {"scheme": "given"} | data if isinstance(data, dict) and "beams" in data else data

    @model_validator(mode="after")
    def _given_beams_have_a_label(self) -> Self:
        if self.beams and not self.is_given:
            raise BadKeyError("scheme", "cannot go with beams, which no scheme designs; remove it")
        if self.is_given and not self.label:
            raise BadKeyError("label", "is missing; a curve with given beams needs one")
        return self

    @property
    def is_given(self) -> bool:
        """Whether the beams come from the user, and only their rates are optimised."""
        return self.scheme == "given"

    @property
    def has_function(self) -> bool:
        return self.is_given and self.beams is None

    @property
    def statistical(self) -> bool:
        return self.csi == "statistical"

    @property
    def is_bound(self) -> bool:
        """Whether this is the capacity bound, which has a value in each slot but no design."""
        return self.scheme == "bound"

    @property
    def fair(self) -> bool:
        """Whether one unit without rate zeroes the objective."""
        return self.objective != "weighted-sum"

    @property
    def takes_turns(self) -> bool:
        return self.fairness == "long-term"

    def completed(self, defaults: Optimizer) -> "Curve":
        """This curve with a label, and with `defaults` for the settings that it leaves open."""
        own = {key: getattr(self, key) for key in Optimizer.model_fields if key in self.model_fields_set}
        details = [value if isinstance(value, str) else f"{key}={value}" for key, value in own.items()]
        kind = "capacity bound" if self.is_bound else self.scheme
        name = self.label or (f"{kind} ({', '.join(details)})" if details else kind)
        if self.is_bound:
            return self.model_copy(update={"objective": defaults.objective, **own, "label": name})
        if self.is_given:
            return self.model_copy(update={**defaults.model_dump(include=_JUDGING_KEYS), **own})
        # A choice of layers means nothing to the baselines, whose layers are fixed.
        layer_keys = {"layers", "max_layers"}
        ignored = layer_keys if not SCHEMES[self.scheme].is_general or layer_keys & own.keys() else set()
        ignored |= set() if SCHEMES[self.scheme].takes_clusters else {"clusters"}
        return self.model_copy(update={**defaults.model_dump(exclude=ignored), **own, "label": name})

    def check(self) -> None:
        """Refuse settings that contradict each other."""
        if self.is_given:
            self._check_given()
        for key, default in Optimizer():
            if self.is_bound and key != "objective" and getattr(self, key) != default:
                raise BadKeyError(
                    key, "means nothing to the capacity bound, which holds for any design on the true channel"
                )
        if self.statistical and self.solver in _CLOSED_FORMS:
            raise BadKeyError(
                "solver",
                f'"{self.solver}" computes its beams from the channel or an estimate of it, '
                'and csi = "statistical" gives neither; use solver = "fast"',
            )
        solvers = (
            ("fast", "ssca", "correlated", "iid") if self.statistical else ("fast", *_CLOSED_FORMS, "cccp")
        )
        if self.solver not in solvers:
            raise BadKeyError("solver", f'with csi = "{self.csi}" the solvers are {", ".join(solvers)}')
        if self.bundle > 1 and self.solver in PAPER_SOLVERS:
            raise BadKeyError("solver", f'the paper\'s "{self.solver}" has no bundle; use solver = "fast"')
        if self.statistical and SCHEMES[self.scheme].is_orthogonal:
            raise BadKeyError(
                "csi",
                f"{self.scheme} assigns subcarriers by the instantaneous channel; "
                "drop it, or give it a curve",
            )
        if self.statistical and self.takes_turns:
            raise BadKeyError(
                "fairness",
                'csi = "statistical" makes one design for all slots, so nobody can take turns; '
                "design each slot from the covariance alone with error_variance = 1",
            )
        if self.statistical and self.error_variance:
            raise BadKeyError("error_variance", 'must be 0 with csi = "statistical", which uses no estimate')
        if self.error_variance and self.solver == "cccp":
            raise BadKeyError(
                "solver", f"only the solvers fast, {', '.join(_CLOSED_FORMS)} can allow for an error_variance"
            )

    def _check_given(self) -> None:
        for key, default in Optimizer():
            if key not in {*_JUDGING_KEYS, "layers"} and getattr(self, key) != default:
                raise BadKeyError(key, "means nothing to given beams, which no solver moves")
        if self.statistical:
            raise BadKeyError(
                "csi",
                f"the beams of {self.label!r} are given for each slot, which statistics do not allow; "
                'set csi = "instantaneous" in its entry of [[curves]]',
            )
        if self.beams and self.error_variance:
            raise BadKeyError(
                "error_variance",
                f"the file of {self.label!r} cannot follow the estimates, since a study keeps only the true "
                "channels; set error_variance = 0 for this curve, or pass a function to run_study",
            )
