"""The design that suits real codes best."""

import inspect
from collections.abc import Callable, Hashable, Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.evaluation import GIVEN
from grs_sionna.optimizer.sharing import shared, sharing
from grs_sionna.phy.adaptation.bit_loading import Adapter
from grs_sionna.phy.frame.loading import Loading
from grs_sionna.splitting.allocation import InfeasibleError
from grs_sionna.splitting.objectives import objective_of, objective_value
from grs_sionna.splitting.schemes import ONE_DECODES_ALL, NeedsChannelError, contained

_GAPS_DB = (1.5, 3.0, 5.0)
"""The coding gaps to design for. The larger ones are tried only while minimum rates are missed."""
_PATIENCE = 1
"""How many layers in a row may be given up to no avail."""


def design_for_link(
    optimize: Callable[..., Design],
    h: ArrayLike,
    *,
    target_bler: float = 0.01,
    pilots: bool = False,
    num_symbols: int = 14,
    num_slots: int = 1,
    standard: str = "free",
    mcs_table: int = 2,
    mcs: int | None = None,
    dmrs_positions: int = 2,
    backoff_db: ArrayLike = 0.0,
    whole_layers: bool = False,
) -> Loading:
    """Optimise the beams for real codes and successive decoding, and load them.

    Every layer pays the coding gap, a CRC, the penalty of a short block and perhaps a pilot symbol, so the
    best design for Gaussian codebooks has too many thin layers. This optimises with the gap in the rate
    model, again for each scheme that the given one contains, and tries each design on fewer layers. It
    returns the loading that comes closest to the minimum rates, and among those the best one net of its
    pilots.

    Beams from `evaluate` are loaded as they are.

    Args:
        optimize: the optimiser with its problem filled in, such as
            `functools.partial(grs.optimize, demand, h, power=72, no=0.01)`. It is called with the keywords
            `decoding`, `gap_db`, `scheme`, `layers` and `max_layers`, and
            `warm_start` and `bundle` if it takes those.
        h, target_bler, pilots, num_symbols, num_slots, standard, mcs_table, dmrs_positions: as for `adapt`.
        mcs: as for `adapt`. The design is then that of `optimize(decoding="sic")`, with no search.
        backoff_db: take a user's SINR on all its layers to be lower by this much, as an outer loop does: one
            number, or one for each user. It may be negative.
        whole_layers: whether `target_bler` is the share of layers in which any block fails, as it always is
            under NR. That suits retransmissions of whole layers.

    Raises:
        InfeasibleError: if the minimum rates cannot be met even with Gaussian codebooks.
    """
    if not callable(optimize):
        raise ValueError(
            f"optimize must be a function that returns a Design, got {type(optimize).__name__}; "
            "`adapt` loads a design as it is"
        )
    adapter = Adapter(
        h,
        target_bler=target_bler,
        pilots=pilots,
        num_symbols=num_symbols,
        num_slots=num_slots,
        standard=standard,
        mcs_table=mcs_table,
        mcs=mcs,
        dmrs_positions=dmrs_positions,
        backoff_db=backoff_db,
        whole_layers=whole_layers,
    )
    if mcs is not None:
        return adapter.load(optimize(decoding="sic"))
    with sharing():
        found: list[_Candidate] = []
        for smaller_db, gap_db in pairwise((0.0, *_GAPS_DB)):
            try:
                found += _candidates(adapter, optimize, gap_db)
            except (
                InfeasibleError
            ):  # A design that only just meets the minimums comes closest with real codes.
                with suppress(InfeasibleError):
                    found += _candidates(adapter, optimize, (smaller_db + gap_db) / 2)
                break
            if max(one.merit for one in found).minimums == 1:
                break
        if not found:
            return adapter.load(optimize())
    return max(found, key=lambda one: one.merit).loading


class _Merit(NamedTuple):
    """The share of the minimum rates that is met, in whole percent, and then the objective net of pilots."""

    minimums: float
    net_objective: float


class _Candidate(NamedTuple):
    loading: Loading
    merit: _Merit


def _candidates(adapter: Adapter, optimize: Callable[..., Design], gap_db: float) -> Iterator[_Candidate]:
    """Those of the scheme, and of the schemes inside it that keep to its layers and could win."""
    first = _with_gap(optimize, gap_db)
    if first.solver == GIVEN:  # They are to be judged as they are.
        yield _candidate(adapter, first, adapter.load(first))
        return
    best = _on_best_layers(adapter, first)
    yield best
    yield from _in_one_order(adapter, optimize, first)
    ceiling = objective_of(first.demand, first.objective_name).ceiling(adapter.one_user_capacity(first))
    for scheme in contained(first.scheme):
        if scheme in ONE_DECODES_ALL and best.merit >= (1, ceiling):
            continue
        with suppress(InfeasibleError, NeedsChannelError):
            rival = partial(optimize, scheme=scheme, layers=None, max_layers=None)
            design = _with_gap(rival, gap_db)
            used = {layer for layer, rate in zip(design.layers, design.layer_rates, strict=True) if rate}
            if first.scheme != "grs" or used <= set(first.layers):
                candidate = _on_best_layers(adapter, design)
                best = max(best, candidate, key=lambda one: one.merit)
                yield candidate
                in_one_order = _in_one_order(adapter, rival, design)
                yield from (one for one in in_one_order if set(one.loading.layers) <= set(first.layers))


def _in_one_order(adapter: Adapter, optimize: Callable[..., Design], design: Design) -> Iterator[_Candidate]:
    """Power-domain NOMA as one bundle. Under NR, an order for each bundle can cost more than it gains."""
    width, is_fair = design.w.shape[1], design.objective_name != "weighted-sum"
    is_worth_it = design.scheme == "noma-sic" and adapter.is_nr and is_fair and design.bundle < width
    if is_worth_it and _takes(optimize, "bundle"):
        with suppress(InfeasibleError):
            yield _on_best_layers(adapter, optimize(decoding="sic", gap_db=design.gap_db, bundle=width))


def _takes(optimize: Callable[..., Design], keyword: str) -> bool:
    try:
        inspect.signature(optimize).bind_partial(**{keyword: None})
    except (TypeError, ValueError):
        return False
    return True


def _with_gap(optimize: Callable[..., Design], gap_db: float) -> Design:
    """From the design for Gaussian codebooks, which a study has at hand, if `optimize` takes a start."""
    if not _takes(optimize, "warm_start"):
        return optimize(decoding="sic", gap_db=gap_db)
    return optimize(decoding="sic", gap_db=gap_db, warm_start=optimize(decoding="sic"))


def _on_best_layers(adapter: Adapter, design: Design) -> _Candidate:
    """Schemes that coincide, and the links of all schemes in a study, meet the same designs."""
    parts = frozenset((unit, *part) for unit, rates in design.split.items() for part in rates.items())
    h, settings = adapter.knowledge
    described: tuple[Hashable, ...] = (
        design.no,
        design.objective_name,
        design.demand,
        parts,
        *design.decoding_order.values(),
    )
    return shared(lambda: _thin_out(adapter, design), h, design.w, settings, described)


def _thin_out(adapter: Adapter, design: Design) -> _Candidate:
    """Give up the thinnest layers, one after the other, for as long as that may pay."""
    best = last = _candidate(adapter, design, adapter.load(design))
    worth = np.zeros(len(design.layers))
    for unit, parts in design.split.items():
        worth += design.demand.weights[unit] * np.array([parts.get(layer, 0.0) for layer in design.layers])
    kept, failures = np.array([beams.any() for beams in design.w]), 0
    while failures < _PATIENCE:
        if last.loading.layers:
            kept = np.array([layer in last.loading.layers for layer in design.layers])
        if kept.sum() <= 1:
            break
        thinnest = np.flatnonzero(kept)[np.argsort(worth[kept], kind="stable")]
        kept[thinnest[: max(len(thinnest) // 8, 1)]] = False
        last = _candidate(adapter, design, adapter.load(design, kept))
        if last.merit > best.merit:
            best, failures = last, 0
        elif best.loading.layers:
            failures += 1
    return best


def _candidate(adapter: Adapter, design: Design, loading: Loading) -> _Candidate:
    rates = loading.rates
    shares = [rates[unit] / least for unit, least in loading.demand.min_rates.items() if least > 0]
    objective = objective_value(loading.demand, rates, design.objective_name)
    return _Candidate(loading, _Merit(round(min([1.0, *shares]), 2), objective * adapter.data_share(loading)))
