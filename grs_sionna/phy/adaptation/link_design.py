"""The design that suits real codes best."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from numpy.typing import ArrayLike

from grs_sionna.optimizer.design import Design
from grs_sionna.phy.adaptation.bit_loading import adapt
from grs_sionna.phy.frame.loading import Loading
from grs_sionna.splitting.allocation import InfeasibleError, objective_value

_GAPS_DB = (1.5, 3.0, 5.0)
"""The coding gaps to design for. The larger ones are tried only while minimum rates are missed."""


def design_for_link(
    optimize: Callable[..., Design],
    h: ArrayLike,
    *,
    target_bler: float = 0.01,
    pilots: bool = False,
    num_symbols: int = 14,
    num_slots: int = 1,
) -> Loading:
    """Optimise the beams for real codes and successive decoding, and load them.

    Every layer pays the coding gap, a CRC and the penalty of a short block, so the best design for Gaussian
    codebooks has too many thin layers. This optimises with the gap in the rate model, and again for each
    poorer scheme. It returns the loading that comes closest to the minimum rates, and among
    those the one with the best objective.

    Args:
        optimize: the optimiser with its problem filled in, such as
            `functools.partial(grs.optimize, demand, h, power=72, no=0.01)`. It is called with the keywords
            `decoding`, `gap_db`, `scheme`, `layers` and `max_layers`.
        h, target_bler, pilots, num_symbols, num_slots: as for `adapt`.

    Raises:
        InfeasibleError: if the minimum rates cannot be met even with Gaussian codebooks.
    """
    if not callable(optimize):
        raise ValueError(
            f"optimize must be a function that returns a Design, got {type(optimize).__name__}; "
            "`adapt` loads a design as it is"
        )
    load = partial(
        adapt, target_bler=target_bler, pilots=pilots, num_symbols=num_symbols, num_slots=num_slots
    )
    found: dict[Loading, tuple[float, float]] = {}
    for gap_db in _GAPS_DB:
        with suppress(InfeasibleError):
            for design in _nested(partial(optimize, decoding="sic", gap_db=gap_db)):
                loading = load(design, h)
                found[loading] = _merit(loading, design.objective_name)
        if not found:
            return load(optimize(), h)
        if max(found.values())[0] == 1:
            break
    return max(found, key=found.__getitem__)


def _nested(optimize: Callable[..., Design]) -> Iterator[Design]:
    """The scheme's design, and then that of each scheme inside it which would forbid one of its splits."""
    design = first = optimize()
    yield first
    if first.scheme not in ("grs", "1l-rs"):
        return
    for scheme, shared in (("1l-rs", {frozenset(first.demand.users)}), ("noma", set())):
        used = {g for unit, parts in design.split.items() for g, rate in parts.items() if rate and g != unit}
        if shared <= set(first.layers) and not used <= shared:
            design = optimize(scheme=scheme, layers=None, max_layers=None)
            yield design


def _merit(loading: Loading, objective_name: str) -> tuple[float, float]:
    """The share of the minimum rates that is met, in whole percent, and then the objective."""
    rates = loading.rates
    shares = [rates[unit] / least for unit, least in loading.demand.min_rates.items() if least > 0]
    return round(min([1.0, *shares]), 2), objective_value(loading.demand, rates, objective_name)
