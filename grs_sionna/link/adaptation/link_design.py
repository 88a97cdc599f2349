"""The design that suits real codes best."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Real
from grs_sionna._options import spelled_out
from grs_sionna.link.adaptation.bit_loading import Adapter, checked_config, checked_draws
from grs_sionna.link.config import OF_ADAPTATION, LinkConfig
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.receiving.ageing import Motion
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.designer import Designer, designer_behind
from grs_sionna.optimizer.evaluation import GIVEN
from grs_sionna.splitting.allocation import InfeasibleError
from grs_sionna.splitting.objectives import objective_of
from grs_sionna.splitting.schemes import SCHEMES, NeedsChannelError, Scheme

_GAPS_DB = (1.5, 3.0, 5.0)
"""The coding gaps to design for. The larger ones are tried only while minimum rates are missed."""
_PATIENCE = 1
"""How many layers in a row may be given up to no avail."""


@spelled_out(LinkConfig, OF_ADAPTATION)
def design_for_link(
    optimize: Callable[..., Design],
    h: ArrayLike,
    *,
    num_symbols: int = LinkConfig.symbols,
    num_slots: int = 1,
    backoff_db: ArrayLike = 0.0,
    whole_layers: bool = False,
    **options: Any,
) -> Loading:
    """Optimise the beams for real codes and successive decoding, and load them.

    Every layer pays the coding gap, a CRC, the penalty of a short block and perhaps a pilot symbol, so the
    best design for Gaussian codebooks has too many thin layers. This optimises with the gap in the rate
    model, again for each scheme that the given one contains, and tries each design on fewer layers. It
    returns the loading that comes closest to the minimum rates, and among those the best one net of its
    pilots.

    Beams from `evaluate` are loaded as they are, and with a fixed `mcs` so is `optimize(decoding="sic")`.

    Args:
        optimize: the optimiser with its problem filled in, such as
            `functools.partial(grs.optimize, demand, h, power=72, no=0.01)`. It is called with the keywords
            `decoding` and `gap_db`. If it then returns a design of this package unchanged, the search goes on
            from the arguments of that design. Any other function is called again, also with `scheme`,
            `layers` and `max_layers`, and with `clusters` if its design has any.
        h, num_symbols, num_slots: as for `adapt`.
        backoff_db: take a user's SINR on all its layers to be lower by this much, as an outer loop does: one
            number, or one for each user. It may be negative.
        whole_layers: whether `target_bler` is the share of layers in which any block fails, as it always is
            under NR. That suits retransmissions of whole layers.

    Raises:
        InfeasibleError: if the minimum rates cannot be met even with Gaussian codebooks.
    """
    config = replace(checked_config(num_symbols, options), max_transmissions=2 if whole_layers else 1)
    return load_from_function(optimize, Adapter(checked_draws(h), config, num_slots, backoff_db))


def load_from_function(optimize: Callable[..., Design], adapter: Adapter) -> Loading:
    """The best loading for a caller's function."""
    if not callable(optimize):
        raise ValueError(
            f"optimize must be a function that returns a Design, got {type(optimize).__name__}; "
            "`adapt` loads a design as it is"
        )
    designs = _Designs(optimize, is_ours=False)
    with suppress(InfeasibleError):
        if adapter.config.mcs is None and (designer := designer_behind(optimize, decoding="sic", gap_db=0.0)):
            designs = _Designs(designer.design, designer.moves_beams)
    return _best(adapter, designs) or adapter.load(optimize())


def load_from_designer(
    designer: Designer, config: LinkConfig, num_slots: int, backoff_db: Real, motion: Motion | None = None
) -> Loading:
    """The best loading. Designers with one memory share their work, and a slot like the last needs none."""
    adapter = designer.memory.recall(
        Adapter,
        lambda: Adapter(designer.csit.draws, config, num_slots, backoff_db, motion),
        version=(config, num_slots, motion, *backoff_db.tolist()),
    )
    designs = _Designs(designer.design, designer.moves_beams)
    return designer.memory.recall(
        designer.request, lambda: _best(adapter, designs) or adapter.load(designer.design()), version=adapter
    )


class _Designs(NamedTuple):
    """`design` takes options to change. If it `is_ours`, these may be any of `optimize`."""

    design: Callable[..., Design]
    is_ours: bool

    def with_gap(self, gap_db: float) -> Design:
        """Ours go on from the design for Gaussian codebooks, which is often at hand."""
        start = {"warm_start": self.design(decoding="sic", gap_db=0.0)} if self.is_ours else {}
        return self.design(decoding="sic", gap_db=gap_db, **start)

    def of(self, scheme: Scheme, richer: Design) -> "_Designs":
        """A caller's function need not know of clusters unless it has named some."""
        clusters = {"clusters": scheme.clusters} if richer.clusters else {}
        options = {"scheme": scheme.label, "layers": None, "max_layers": None, **clusters}
        return self._replace(design=partial(self.design, **options))


def _best(adapter: Adapter, designs: _Designs) -> Loading | None:
    """None if no design with a gap meets the minimum rates."""
    if adapter.config.mcs is not None:
        return adapter.load(designs.design(decoding="sic"))
    found: list[_Candidate] = []
    for smaller_db, gap_db in pairwise((0.0, *_GAPS_DB)):
        try:
            found += _candidates(adapter, designs, gap_db)
        except InfeasibleError:
            # A design that only just meets the minimums comes closest with real codes.
            with suppress(InfeasibleError):
                found += _candidates(adapter, designs, (smaller_db + gap_db) / 2)
            break
        if max(one.merit for one in found).minimums == 1:
            break
    return max(found, key=lambda one: one.merit).loading if found else None


class _Merit(NamedTuple):
    """The share of the minimum rates that is met, in whole percent, and then the objective net of pilots."""

    minimums: float
    net_objective: float


class _Candidate(NamedTuple):
    loading: Loading
    merit: _Merit


def _candidates(adapter: Adapter, designs: _Designs, gap_db: float) -> Iterator[_Candidate]:
    """Those of the scheme, and of the schemes inside it that keep to its layers and could win."""
    first = designs.with_gap(gap_db)
    if first.solver == GIVEN:  # They are to be judged as they are.
        yield _candidate(adapter, first, adapter.load(first))
        return
    best = _on_best_layers(adapter, first)
    yield best
    yield from _in_one_order(adapter, designs, first)
    ceiling = objective_of(first.demand, first.objective_name).ceiling(adapter.one_user_capacity(first))
    for scheme in SCHEMES[first.scheme].on(first.clusters).contained:
        if scheme.one_decodes_all and best.merit >= (1, ceiling):
            continue
        with suppress(InfeasibleError, NeedsChannelError):
            rival = designs.of(scheme, first)
            design = rival.with_gap(gap_db)
            used = {layer for layer, rate in zip(design.layers, design.layer_rates, strict=True) if rate}
            if not SCHEMES[first.scheme].is_general or used <= set(first.layers):
                candidate = _on_best_layers(adapter, design)
                best = max(best, candidate, key=lambda one: one.merit)
                yield candidate
                in_one_order = _in_one_order(adapter, rival, design)
                yield from (one for one in in_one_order if set(one.loading.layers) <= set(first.layers))


def _in_one_order(adapter: Adapter, designs: _Designs, design: Design) -> Iterator[_Candidate]:
    """Power-domain NOMA as one bundle. Under NR, an order for each bundle can cost more than it gains."""
    width, is_fair = design.w.shape[1], design.objective_name != "weighted-sum"
    has_orders = SCHEMES[design.scheme].on(design.clusters).is_power_domain and design.bundle < width
    if has_orders and adapter.config.is_nr and is_fair and designs.is_ours:
        with suppress(InfeasibleError):
            yield _on_best_layers(adapter, designs.design(decoding="sic", gap_db=design.gap_db, bundle=width))


def _on_best_layers(adapter: Adapter, design: Design) -> _Candidate:
    """Schemes that coincide, and the links of all schemes in a study, meet the same designs."""
    parts = frozenset((unit, *part) for unit, rates in design.split.items() for part in rates.items())
    transmitter = (design.w.tobytes(), design.bundle, design.power_per_antenna, design.no)
    key = (*transmitter, design.objective_name, design.demand, parts, *design.decoding_order.values())
    if key not in adapter.candidates:
        adapter.candidates[key] = _thin_out(adapter, design)
    return cast(_Candidate, adapter.candidates[key])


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
    return _Candidate(loading, _Merit(round(min([1.0, *shares]), 2), adapter.net_objective(design, loading)))
