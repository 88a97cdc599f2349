"""What a solver returns."""

import math
from dataclasses import dataclass, field
from enum import StrEnum

from grs_sionna._arrays import Complex, Real
from grs_sionna.splitting.demand import Demand, Group, User


class StopReason(StrEnum):
    """Why a solver stopped. The design is valid in every case.

    Attributes:
        CONVERGED: the solver's own test was met: the KKT residual for `fast`, the relative gain for CCCP.
        ITERATION_LIMIT: the iterations ran out, as they always do in SSCA, or the rates stayed under the
            run's estimate.
        SOLVER_FAILURE: a convex subproblem could not be solved. The design is the last feasible point.

    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), [[[1, 1j, -1]]]
    >>> design = grs.optimize(demand, h, power=1.0, no=1.0)
    >>> design.stop_reason is grs.StopReason.CONVERGED
    True
    """

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration-limit"
    SOLVER_FAILURE = "solver-failure"


@dataclass(frozen=True, eq=False)
class Design:
    """Beams and achievable rates. Rates are in bit/s/Hz, averaged over the subcarriers.

    Rates that are means over samples are achievable only up to their standard error.

    Attributes:
        demand: the demand that the design serves.
        layers: the layers, smallest first. Each is the frozenset of the users who decode it.
        w: the beams, complex `[layers, subcarriers, antennas]`. User k receives layer g with the
            gain `sum_m h[k, n, m] w[g, n, m]`. A layer without rate has zero beams. With `rx_antennas` a
            last axis holds the streams, strongest first, and those that are not used are zero.
        layer_rates: `[layers]`.
        rates: message unit -> its rate.
        split: message unit -> layer -> the part of the unit's rate on that layer. It lists every layer
            that the scheme allows the unit, also those with rate 0.
        objective: the value of `rates` under the objective.
        decoding_order: user -> its layers, first decoded first. With joint decoding the rates do not rest on
            it; it is then the order to try in a successive receiver.
        scheme: the scheme's name.
        decoding: "joint" or "sic".
        objective_name: "weighted-sum", "max-min" or "proportional-fair".
        solver: the solver's name, or "given" for the beams of `evaluate`.
        power: the power limit, over all layers, subcarriers and antennas.
        no: the noise power on one subcarrier, or a tuple with that of each user.
        gap_db: the coding gap that the rates allow for; 0 means Gaussian codebooks.
        stop_reason: why the solver stopped.
        kkt_residual: the fast solver's relative distance from a KKT point. NaN for other solvers.
        history: the solver's own estimate of the objective after each iteration of the run that won.
        standard_error: that of `objective` where the rates are means over samples, and 0 where they are
            exact.
        rate_errors: message unit -> the same for its rate. A file of the first release has NaN for both.
        bundle: how many neighbouring subcarriers share their beams, counted from the first.
        power_per_antenna: the limit on each antenna's power over all layers and subcarriers: None, a number,
            or a tuple with that of each antenna.
        rx_antennas: the antennas of each user, or None if the channel had no axis for them.
        clusters: those that were named, or None. Clusters that were found show in `layers`.

    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), [[[1, 1j, -1]]]
    >>> design = grs.optimize(demand, h, power=1.0, no=1.0)
    >>> design.w.shape, round(design.rates[frozenset({"ann"})], 4)
    ((1, 1, 3), 2.0)
    """

    demand: Demand = field(repr=False)
    layers: tuple[Group, ...] = field(repr=False)
    w: Complex = field(repr=False)
    layer_rates: Real = field(repr=False)
    rates: dict[Group, float] = field(repr=False)
    split: dict[Group, dict[Group, float]] = field(repr=False)
    objective: float
    decoding_order: dict[User, tuple[Group, ...]] = field(repr=False)
    scheme: str
    decoding: str
    objective_name: str
    solver: str
    power: float = field(repr=False)
    no: float | tuple[float, ...] = field(repr=False)
    gap_db: float = field(repr=False)
    stop_reason: StopReason
    kkt_residual: float = field(repr=False)
    history: tuple[float, ...] = field(repr=False)
    standard_error: float = field(default=math.nan, repr=False)
    rate_errors: dict[Group, float] = field(default_factory=dict, repr=False)
    bundle: int = field(default=1, repr=False)
    power_per_antenna: float | tuple[float, ...] | None = field(default=None, repr=False)
    rx_antennas: int | None = field(default=None, repr=False)
    clusters: tuple[Group, ...] | None = field(default=None, repr=False)


def by_stream(design: Design) -> Complex:
    """The beams as `[layers, subcarriers, antennas, streams]`, whether or not `w` has the last axis."""
    return design.w.reshape(*design.w.shape[:3], -1)
