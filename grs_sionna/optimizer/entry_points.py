"""The optimisers, which turn a caller's arrays and keywords into a `Designer`."""

from typing import Any

from numpy.typing import ArrayLike

from grs_sionna._arrays import choice
from grs_sionna.optimizer.csit import slot_csit
from grs_sionna.optimizer.designer import Designer, entry_point
from grs_sionna.optimizer.request import Request, takes_options
from grs_sionna.optimizer.solver.directions import CLOSED_FORMS
from grs_sionna.optimizer.statistical import ChannelSamples, Covariance
from grs_sionna.splitting.demand import Demand


@entry_point
@takes_options
def optimize(
    demand: Demand,
    h: ArrayLike,
    *,
    error_variance: ArrayLike = 0.0,
    num_samples: int | None = None,
    rx_antennas: int | None = None,
    **options: Any,
) -> Designer:
    """Choose the beams and rates for one slot of slow fading.

    Args:
        demand: who asks for what.
        h: the channel, complex `[users, subcarriers, antennas]`. A user gets `sum_m h[m] x[m]` plus noise.
        error_variance: makes `h` an estimate, and the channel `h` plus a Gaussian error. One variance per
            antenna for all users, one for each `[users]`, or covariances `[users, antennas, antennas]`.
            The rates are then means over the error, on samples that the solver did not see, and
            `Design.standard_error` says how far they may be off. The variance is in the unit of `|h|^2`,
            while the scenario key of this name is a share of the channel's power.
        num_samples: the error samples that the solver sees, on each subcarrier or bundle.
        rx_antennas: the antennas of each user. `h` is then `[users, subcarriers, rx_antennas, antennas]`, and
            the design's beams have a last axis of `streams`. Each antenna has its own noise and error.
        options: see below. The solvers are "fast"; "cccp" for the paper's Algorithm 1; and "zf", "rzf" and
            "mrt", which take the beams' directions in closed form from `h` and optimise the rest.

    Returns:
        A `Design`. Its beams are `[layers, subcarriers, antennas]`.

    Raises:
        ValueError: for a bad argument, or a problem past the limits.
        InfeasibleError: when no design was found that meets the demand's minimum rates.

    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), [[[1, 1j, -1]]]
    >>> design = grs.optimize(demand, h, power=1.0, no=1.0)
    >>> round(design.objective, 4)  # log2(1 + 3)
    2.0
    """
    request = Request(demand, **options)
    choice("solver", request.solver, ("fast", "cccp", *CLOSED_FORMS))
    return Designer(slot_csit(h, error_variance, num_samples, rx_antennas=rx_antennas), request)


@entry_point
@takes_options
def optimize_ergodic(
    demand: Demand,
    covariance: ArrayLike | None = None,
    *,
    samples: ArrayLike | None = None,
    num_subcarriers: int | None = None,
    rx_antennas: int | None = None,
    **options: Any,
) -> Designer:
    """Choose beams to hold over many slots of fast fading. Whatever the solver, the rates are ergodic rates.

    Args:
        covariance: `E[h h^H]` of zero-mean Gaussian fading, `[users, subcarriers, antennas, antennas]` or
            `[users, antennas, antennas]`.
        samples: in place of `covariance`, draws of any fading law, `[samples, users, subcarriers, antennas]`.
            The solver sees a random half, and the rates are means over the other half.
        num_subcarriers: needed when `covariance` has no axis for them.
        rx_antennas: as for `optimize`. It needs `samples`, which then have that axis before the last.
        options: see below. The solvers are "fast", and the paper's "ssca", "correlated" and "iid"
            (Algorithms 2, 3 and 4).

    The errors are those of `optimize`. "ofdma" is refused, since it assigns the subcarriers by each slot's
    channel.

    >>> import grs_sionna as grs
    >>> design = grs.optimize_ergodic(grs.Demand({1: [1]}), [[[1.0]]], num_subcarriers=1, power=1.0, no=1.0)
    >>> round(design.objective, 4)  # e E1(1) / ln 2
    0.8603
    """
    request = Request(demand, **options)
    choice("solver", request.solver, ("fast", "ssca", "correlated", "iid"))
    if (covariance is None) == (samples is None):
        raise ValueError("give exactly one of covariance and samples")
    if covariance is None:
        return Designer(ChannelSamples(samples, num_subcarriers, rx_antennas=rx_antennas), request)
    if rx_antennas is not None:
        raise ValueError("a covariance describes users with one antenna; with rx_antennas, give samples")
    return Designer(Covariance(covariance, num_subcarriers), request)
