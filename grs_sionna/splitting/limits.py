"""How large a problem is, and whether it fits. Nothing large is built to find out."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from grs_sionna._arrays import choice, count
from grs_sionna.splitting.clusters import Clusters
from grs_sionna.splitting.demand import Demand, Group
from grs_sionna.splitting.schemes import SCHEMES, Scheme, Splitting, on_layers, supersets
from grs_sionna.splitting.selection import select_layers

DECODINGS = ("joint", "sic")
MAX_USERS = 64
MAX_LAYERS = 255
MAX_JOINT_LAYERS = 16
"""The most layers that one user may decode jointly."""
PAPER_SOLVERS = ("cccp", "ssca", "correlated", "iid")
MAX_PAPER_ROWS = 1100
MAX_PAPER_TERMS = 100_000
"""The paper's algorithms write out every row on every subcarrier; this bounds rows times subcarriers."""
POWER_ROUNDING = 1e-4
"""How far given beams may pass the power limit, as those normalised in single precision do."""
MAX_BYTES = 4 * 2**30
MAX_SNR_DB = 140.0
"""Above it, double precision cannot resolve the noise."""
MAX_RX_ANTENNAS = 8
MAX_SNR_DB_OF_SEVERAL = 110.0
"""For users with several antennas, whose determinants lose as many digits as the SNR has."""
_BYTES_PER_ENTRY = 64
"""Of the capacity bound's Hessians, with their copies."""


@dataclass(frozen=True)
class ProblemSize:
    """The size of a problem. With `max_layers`, chains or found clusters, the channel decides the layers.

    For a `LargestDemand` the numbers are upper bounds, and `layers` is empty.

    Attributes:
        num_rows: the rows of the whole rate region, also those that are never generated.
        num_parts: the sub-message units.
        memory_bytes: an estimate of the fast solver's arrays.
    """

    layers: tuple[Group, ...]
    num_layers: int
    num_rows: int
    num_parts: int
    memory_bytes: int


@dataclass(frozen=True)
class LargestDemand:
    """Upper bounds that hold for every demand of a family, though no one demand need reach them all."""

    num_users: int
    num_units: int
    units_per_user: int

    @classmethod
    def of(cls, num_users: int, num_messages: int, messages_per_user: int) -> Self:
        """For users who each request at most `messages_per_user` of `num_messages`."""
        # A unit takes up a request of each of its users, so the smallest groups give the most units.
        num_units, requests_left = 0, num_users * messages_per_user
        for size in range(1, num_users + 1):
            more = min(math.comb(num_users, size), requests_left // size)
            num_units, requests_left = num_units + more, requests_left - more * size
        return cls(num_users, min(num_units, num_messages), min(messages_per_user, 2 ** (num_users - 1)))


def problem_size(
    demand: Demand | LargestDemand,
    *,
    scheme: str = "grs",
    decoding: str = "joint",
    num_subcarriers: int,
    num_antennas: int,
    layers: Iterable[Any] | None = None,
    max_layers: int | None = None,
    clusters: Clusters | None = None,
    solver: str = "fast",
    num_samples: int = 1,
    statistical: bool = False,
    every_antenna: bool = False,
    rx_antennas: int = 1,
    streams: int | None = None,
) -> ProblemSize:
    """Measure a problem. Past a limit, raise a `ValueError` that names a setting that would fit."""
    choice("decoding", decoding, DECODINGS)
    kind = SCHEMES[choice("scheme", scheme, SCHEMES)]
    if not kind.is_general and (layers is not None or max_layers is not None):
        raise ValueError(f'layers and max_layers apply to scheme="grs" only, got scheme={scheme!r}')
    streams = checked_streams(streams, rx_antennas, num_antennas)
    if rx_antennas > 1 and solver in PAPER_SOLVERS:
        raise ValueError(
            f'solver {solver!r} is the paper\'s, whose users have one antenna; use solver="fast"'
        )
    if clusters is not None and not kind.takes_clusters:
        raise ValueError(
            f'clusters apply to the schemes "hrs", "noma-clustered" and "grs" only, got scheme={scheme!r}'
        )
    kind = kind.on(clusters)
    joint = decoding == "joint" and not kind.is_successive
    if isinstance(demand, LargestDemand):
        named: tuple[Group, ...] = ()
        num_layers, per_user, num_parts = _largest_splitting(demand, kind, max_layers, joint=joint)
    else:
        splitting = _bounded_splitting(demand, kind, layers, max_layers)
        named, num_layers, num_parts = splitting.layers, len(splitting.layers), int(splitting.carries.sum())
        per_user = splitting.decodes.sum(axis=1).tolist()
        if kind.is_hierarchical and kind.has_chosen_layers and len(per_user) > 2:  # A layer of its cluster.
            per_user = [min(own + 1, 2 ** (len(per_user) - 1)) for own in per_user]
        if joint and max(per_user) > MAX_JOINT_LAYERS:
            raise too_many_joint_layers(demand, max(per_user), kind)
    num_users = len(per_user)
    num_rows = sum(2**own - 1 for own in per_user) if joint else sum(per_user)
    if solver in PAPER_SOLVERS and (
        num_rows > MAX_PAPER_ROWS or num_rows * num_subcarriers > MAX_PAPER_TERMS
    ):
        raise ValueError(
            f"solver {solver!r} would write out {num_rows:,} rows on {num_subcarriers:,} subcarriers; its "
            f"limits are {MAX_PAPER_ROWS:,} rows and {MAX_PAPER_TERMS:,} rows x subcarriers. "
            'Use solver="fast"'
        )

    exact = num_samples == 1 and not statistical
    num_ports = num_users * rx_antennas
    span = min(num_ports, num_antennas) if exact and not every_antenna else num_antennas
    working_rows = min(num_rows, max(sum(per_user) * 4, MAX_PAPER_ROWS))
    per_subcarrier = 16 * (
        num_layers * streams * (2 * span**2 + 40 * span + 2 * num_antennas + 2 * num_ports * rx_antennas)
        + num_ports * (4 * num_samples * num_antennas + (0 if exact else 3 * span**2))
        + working_rows * (2 * min(span, num_layers + 1) ** 2 if statistical else 3)
    )
    memory = per_subcarrier * num_subcarriers
    if memory > MAX_BYTES:
        fit = MAX_BYTES // per_subcarrier
        raise ValueError(
            f"the problem needs about {memory / 2**30:.1f} GiB, and the limit is {MAX_BYTES // 2**30} GiB. "
            + (f"It fits with {fit:,} subcarriers, or use" if fit else "Use")
            + " fewer antennas, samples or layers (max_layers)"
        )
    return ProblemSize(named, num_layers, num_rows, num_parts, memory)


def checked_streams(streams: int | None, rx_antennas: int, num_antennas: int) -> int:
    """The streams of each layer: by default as many as both ends have antennas."""
    most = min(count("rx_antennas", rx_antennas, most=MAX_RX_ANTENNAS), num_antennas)
    if streams is not None and count("streams", streams) > most:
        raise ValueError(
            f"streams must be at most {most}, since there are {num_antennas} antennas and each user has "
            f"{rx_antennas} (rx_antennas), got {streams}"
        )
    return int(streams or most)


def check_bound_size(num_users: int, num_subcarriers: int, size: int) -> None:
    """Refuse a capacity bound for users with several antennas, who hear in `size` dimensions."""
    if num_subcarriers > (fit := MAX_BYTES // (_BYTES_PER_ENTRY * (num_users * size**2) ** 2)):
        raise ValueError(
            f"the bound for {num_users} users with {size} antennas needs over {MAX_BYTES // 2**30} GiB. "
            f"It fits with {fit:,} subcarriers, or use fewer users"
        )


def check_snr(amplitude: float, rx_antennas: int) -> None:
    """Refuse a largest amplitude, over that of the noise, at which the noise is lost to rounding."""
    limit = MAX_SNR_DB if rx_antennas == 1 else MAX_SNR_DB_OF_SEVERAL
    if not amplitude <= 10 ** (limit / 20):
        raise ValueError(
            f"power, no and the channel give an SNR above {limit:g} dB, where double precision "
            "cannot resolve the noise; check their units"
        )


def too_many_joint_layers(demand: Demand, needed: int, scheme: Scheme) -> ValueError:
    """The refusal of a joint decoder that is too large."""
    own = int(demand.membership(demand.units).sum(axis=1).max())
    budget = len(demand.units) + MAX_JOINT_LAYERS - own
    fewer = f", or max_layers={budget}" if scheme.is_general and own <= MAX_JOINT_LAYERS else ""
    return ValueError(
        f"a user would decode {needed} layers jointly, and the limit is {MAX_JOINT_LAYERS}. "
        f'Use decoding="sic"{fewer}'
    )


def listed_layers(demand: Demand, layers: Iterable[Any] | None) -> list[Group] | None:
    """The caller's `layers` as groups."""
    if layers is None:
        return None
    if isinstance(layers, str) or not isinstance(layers, Iterable):
        raise ValueError(f"layers must be a list of groups of users, got {layers!r}")
    listed = list(layers)
    if len(listed) > 1 and all(map(demand.is_user, listed)):
        raise ValueError(f"layers must be a list of groups of users; for one group write [{tuple(listed)!r}]")
    groups = [demand.group(members, "layers") for members in listed]
    for group in groups:
        if not any(unit <= group for unit in demand.units):
            raise ValueError(f"layers has ({demand.name(group)}), which reaches all users of no message unit")
    return groups


def _largest_splitting(
    demand: LargestDemand, scheme: Scheme, max_layers: int | None, *, joint: bool
) -> tuple[int, list[int], int]:
    """Upper bounds on the layers, on those that each user decodes, and on the parts."""
    num_users, num_units, own = demand.num_users, demand.num_units, demand.units_per_user
    num_groups = 2**num_users - 1
    if num_units > MAX_LAYERS:
        raise ValueError(f"a draw may have {num_units} message units, and the limit is {MAX_LAYERS}")
    if max_layers is not None and max_layers < num_units:
        raise ValueError(f"a draw may have {num_units} message units, so max_layers must be at least that")
    if scheme.is_general:
        num_layers = decoded = min(max_layers or num_groups, num_groups)
        num_parts = min(num_units * min(num_layers, 2 ** (num_users - 1)), 3**num_users - 2**num_users)
    elif scheme.is_power_domain:
        num_layers, decoded, num_parts = min(num_units, num_users), num_users, num_units
    elif scheme.is_chained:  # Only its designs without chains are decoded jointly.
        num_layers, decoded, num_parts = num_units, own if joint else num_units, num_units
    else:
        num_shared = len(scheme.shared(range(num_users)))
        num_clusters = num_users // 2 if scheme.is_hierarchical else 0
        num_layers = min(num_units + num_shared + num_clusters, num_groups)
        per_unit = num_shared + min(num_clusters, 1)
        decoded, num_parts = own + per_unit, num_units * (1 + per_unit)
    decoded = min(decoded, num_layers, 2 ** (num_users - 1))
    if num_layers > MAX_LAYERS:
        raise ValueError(
            f"a draw may need more than {MAX_LAYERS} layers. "
            f'Use scheme="grs" with decoding="sic" and max_layers={MAX_LAYERS} or less, or scheme="noma"'
        )
    if joint and decoded > MAX_JOINT_LAYERS:
        fits = scheme.is_general and num_units <= MAX_JOINT_LAYERS
        raise ValueError(
            f"a user may have to decode {decoded} layers jointly, and the limit is {MAX_JOINT_LAYERS}. "
            'Use decoding="sic"' + (f", or max_layers={MAX_JOINT_LAYERS}" if fits else "")
        )
    return num_layers, [decoded] * num_users, num_parts


def _bounded_splitting(
    demand: Demand, scheme: Scheme, layers: Iterable[Any] | None, max_layers: int | None
) -> Splitting:
    num_users, num_units = len(demand.users), len(demand.units)
    if num_users > MAX_USERS or num_units > MAX_LAYERS:
        raise ValueError(
            f"the demand has {num_users} users and {num_units} message units; "
            f"serve at most {MAX_USERS} users and {MAX_LAYERS} units at a time"
        )
    if layers is not None and max_layers is not None:
        raise ValueError("give either layers or max_layers, not both")
    refusal = ValueError(
        f"the scheme has more than {MAX_LAYERS} layers. "
        f'Use scheme="grs" with decoding="sic" and max_layers={MAX_LAYERS} or less, or scheme="noma"'
    )
    if max_layers is not None:
        budget = min(count("max_layers", max_layers, least=num_units), MAX_LAYERS + 1)
        splitting = on_layers(
            demand, select_layers(demand, budget, np.ones((num_users, num_users)), scheme.clusters)
        )
    elif scheme.is_general and layers is None and has_too_many_groups(demand):
        raise refusal
    else:
        splitting = scheme.splitting(demand, listed_layers(demand, layers))
    if len(splitting.layers) > MAX_LAYERS:
        raise refusal
    return splitting


def has_too_many_groups(demand: Demand) -> bool:
    """Whether the groups that contain the smallest unit alone pass `MAX_LAYERS`. Do not list them then."""
    return bool(2 ** (len(demand.users) - len(demand.units[0])) > MAX_LAYERS)


def are_all_layers(demand: Demand, layers: Collection[Group]) -> bool:
    """Whether these layers of "grs" are unrestricted."""
    return not has_too_many_groups(demand) and len(layers) == len(supersets(demand))


def likely_num_layers(num_users: int, num_units: int) -> int:
    """How many layers a design is likely to send at most, before it is made."""
    return int(min(2**num_users - 1, num_units + 2 * num_users))
