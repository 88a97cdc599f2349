"""The arguments that all entry points share, checked."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Real, choice, count, noise_per_user, number
from grs_sionna._options import spelled_out
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.solver.multistart import Effort
from grs_sionna.splitting.clusters import checked_clusters
from grs_sionna.splitting.demand import Demand
from grs_sionna.splitting.hardware import check_antennas, checked_limits
from grs_sionna.splitting.limits import (
    DECODINGS,
    MAX_SNR_DB,
    PAPER_SOLVERS,
    check_snr,
    listed_layers,
    problem_size,
)
from grs_sionna.splitting.objectives import OBJECTIVES
from grs_sionna.splitting.schemes import SCHEMES


@dataclass(eq=False)
class Request:
    """What the caller asked for, apart from the channel. An option added here reaches every optimiser.

    Options:
        power: the total over all subcarriers, layers and antennas.
        no: the noise power on one subcarrier, in the unit of `power`: one number, or one for each user.
        scheme: "grs", "hrs", "1l-rs", "noma-clustered", "noma", "noma-sic" or "ofdma".
        decoding: "joint" or "sic". "ofdma" and chains of power-domain NOMA always decode successively.
        objective: over the message units: "weighted-sum", "max-min" of `rate / weight`, or
            "proportional-fair", the weighted geometric mean.
        solver: "fast", or another that suits what is known of the channel.
        seed: for the starts and the error samples.
        gap_db: a coding gap. Every SINR is lowered by it, so layers that would not pay get no power.
        num_starts: the runs per problem. By default, more are made the more they disagree.
        tolerance: where a run stops: the KKT residual of "fast", by default 1e-3, or the relative gain of
            "cccp".
        warm_start: an earlier design to go on from. Without `num_starts`, no other start is tried unless it
            misses the minimum rates. "noma-sic", "noma-clustered" and "ofdma" use it only to take their own
            design to another `gap_db`.
        layers: restricts "grs" to the units' own layers and these groups of users.
        max_layers: restricts "grs" to this many layers, chosen from the channel.
        clusters: for "hrs" and "noma-clustered", groups that hold each user once. By default they are found
            from what is known of the channel. "grs" takes them for these two schemes, which it contains.
        bundle: how many neighbouring subcarriers share their beams. The last bundle may be short.
        power_per_antenna: a limit on each antenna's power, over all layers and subcarriers and in the unit of
            `power`: one number, or one for each antenna.
        streams: the most for one layer. By default as many as both ends have antennas; see `rx_antennas`.
    """

    demand: Demand
    _: KW_ONLY
    power: float
    no: ArrayLike
    scheme: str = "grs"
    decoding: str = "joint"
    objective: str = "weighted-sum"
    solver: str = "fast"
    seed: int = 0
    gap_db: float = 0.0
    num_starts: int | None = None
    tolerance: float | None = None
    warm_start: Design | None = None
    layers: Iterable[Any] | None = None
    max_layers: int | None = None
    clusters: Iterable[Any] | None = None
    bundle: int = 1
    power_per_antenna: ArrayLike | None = None
    streams: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.demand, Demand):
            raise ValueError(f"demand must be a Demand, got {type(self.demand).__name__}")
        self.demand.check()
        if not isinstance(self.warm_start, Design | None):
            raise ValueError(f"warm_start must be a Design, got {type(self.warm_start).__name__}")
        self.power, self.noise = number("power", self.power), noise_per_user(self.no, len(self.demand.users))
        self.gap_db = number("gap_db", self.gap_db, allow_zero=True)
        if self.gap_db > MAX_SNR_DB:
            raise ValueError(f"gap_db must be at most {MAX_SNR_DB:g}, got {self.gap_db:g}")
        self.seed = count("seed", self.seed, least=0)
        self.clusters = self.named_clusters = checked_clusters(self.demand, self.clusters)
        self.kind = SCHEMES[choice("scheme", self.scheme, SCHEMES)].on(self.named_clusters)
        choice("decoding", self.decoding, DECODINGS)
        choice("objective", self.objective, OBJECTIVES)
        self.layers = self.listed = listed_layers(self.demand, self.layers)
        self.bundle = count("bundle", self.bundle)
        self.streams = None if self.streams is None else count("streams", self.streams)
        self.power_per_antenna = self.limits = checked_limits(self.power_per_antenna, self.power)
        if self.solver in PAPER_SOLVERS and (self.bundle > 1 or self.limits_antennas):
            option = "bundle" if self.bundle > 1 else "power_per_antenna"
            raise ValueError(
                f'solver {self.solver!r} is the paper\'s, which has no {option}; use solver="fast"'
            )
        self.effort = Effort(
            self.seed,
            None if self.num_starts is None else count("num_starts", self.num_starts),
            Effort.tolerance if self.tolerance is None else number("tolerance", self.tolerance),
        )

    @property
    def joint(self) -> bool:
        return self.decoding == "joint" and not self.kind.is_successive

    @property
    def limits_antennas(self) -> bool:
        """Whether the total power could take an antenna over its limit."""
        return self.limits is not None and bool(np.min(self.limits) < self.power)

    @property
    def gap(self) -> float:
        return float(10 ** (self.gap_db / 10))

    def check_size(
        self,
        name: str,
        shape: tuple[int, int, int],
        num_samples: int = 1,
        statistical: bool = False,
        rx_antennas: int = 1,
    ) -> None:
        """Check the `[users, subcarriers, antennas]` of the argument `name` against the rest."""
        if shape[0] != len(self.demand.users):
            raise ValueError(f"{name} has {shape[0]} users, but the demand has {len(self.demand.users)}")
        check_antennas(self.limits, shape[2])
        problem_size(
            self.demand,
            scheme=self.scheme,
            decoding=self.decoding,
            num_subcarriers=shape[1],
            num_antennas=shape[2],
            layers=self.layers,
            max_layers=self.max_layers,
            clusters=self.named_clusters,
            solver=self.solver,
            num_samples=num_samples,
            statistical=statistical,
            every_antenna=self.limits_antennas,
            rx_antennas=rx_antennas,
            streams=self.streams,
        )
        earlier = self.warm_start
        if earlier and (earlier.demand.users != self.demand.users or earlier.w.shape[1:3] != shape[1:]):
            raise ValueError(
                f"warm_start must have the users {list(self.demand.users)} and [subcarriers, antennas] = "
                f"{list(shape[1:])}, got {list(earlier.demand.users)} and {list(earlier.w.shape[1:3])}"
            )

    def amplitude(self, num_subcarriers: int, largest: Real, rx_antennas: int = 1) -> Real:
        """The factor on each user's channel that makes the noise 1 and the mean power per subcarrier 1.

        `largest` is the largest amplitude at each receive antenna. Returns `[users x rx antennas, 1, 1]`.
        """
        with np.errstate(all="ignore"):
            amplitude = np.sqrt(self.power / num_subcarriers / self.noise).repeat(rx_antennas)
            check_snr((amplitude * largest).max(), rx_antennas)
        return np.asarray(amplitude[:, None, None])


_OPTIONS = [one.name for one in fields(Request) if one.kw_only]
takes_options = spelled_out(Request, _OPTIONS)


def check_option_names(options: Iterable[str], caller: str) -> None:
    """Raise a `ValueError` for what is no option of a block that takes `no` with each call."""
    known = [name for name in _OPTIONS if name != "no"]
    if unknown := sorted(set(options) - set(known)):
        hint = "; pass no with each call" if "no" in unknown else ""
        raise ValueError(
            f"{caller} takes no {', '.join(unknown)}{hint}. The optimiser's options are {', '.join(known)}"
        )
