"""The design that suits real codes best."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Real
from grs_sionna._options import spelled_out
from grs_sionna.link.adaptation.bit_loading import Adapter, checked_config, checked_draws
from grs_sionna.link.adaptation.candidates import Candidate, best_of, judged, on_best_layers, polished
from grs_sionna.link.adaptation.fixed_rate import Prospect, carrying_the_payload
from grs_sionna.link.config import OF_ADAPTATION, LinkConfig
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.receiving.ageing import Motion
from grs_sionna.optimizer.csit import ChannelEstimate
from grs_sionna.optimizer.design import Design, by_stream
from grs_sionna.optimizer.designer import Designer, designer_behind
from grs_sionna.optimizer.evaluation import GIVEN
from grs_sionna.splitting.allocation import InfeasibleError
from grs_sionna.splitting.demand import Group
from grs_sionna.splitting.limits import are_all_layers
from grs_sionna.splitting.objectives import objective_of
from grs_sionna.splitting.schemes import SCHEMES, NeedsChannelError, Scheme

_GAPS_DB = (1.5, 3.0, 5.0)
"""The coding gaps to design for. The larger ones are tried only while minimum rates are missed."""
_FIXED_RATE_GAPS_DB = (1.5, 6.0, 12.0)
"""With a fixed payload, what a design leaves beyond the code's gap is its margin."""
_ROOM_FOR_A_GAP = 1.2
"""A design with less than this multiple of the payload is not worth a larger gap."""
_WITHIN_REACH = 0.88
"""The share of the best objective from which other powers and margins may let a candidate win."""
_HOPELESS_DB = -1.5
"""No powers make up for a margin under this."""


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
    returns the loading that comes closest to the minimum rates, and among those the one that is expected to
    deliver most, net of its pilots.

    Under NR, at the top of the link's rates and on an uncertain channel, it also tries other powers. On the
    last it tries closed-form beams too, and error rates under the target. With a fixed `mcs` it sends as many
    layers as can carry it, and at least one. Beams from `evaluate` are loaded as they are.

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

    >>> import numpy as np
    >>> from functools import partial
    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), np.ones((1, 12, 2))
    >>> loading = grs.phy.design_for_link(partial(grs.optimize, demand, h, power=12.0, no=0.1), h)
    >>> loading.w.shape
    (1, 12, 2)
    """
    config = replace(checked_config(num_symbols, options), max_transmissions=2 if whole_layers else 1)
    return load_from_function(
        optimize, lambda rx: Adapter(checked_draws(h, rx), config, num_slots, backoff_db)
    )


def load_from_function(
    optimize: Callable[..., Design], adapter_for: Callable[[int | None], Adapter]
) -> Loading:
    """The best loading for a caller's function. `adapter_for` gets the `rx_antennas` of its designs."""
    if not callable(optimize):
        raise ValueError(
            f"optimize must be a function that returns a Design, got {type(optimize).__name__}; "
            "`adapt` loads a design as it is"
        )
    designs = _Designs(cache(optimize), is_ours=False)
    with suppress(InfeasibleError):
        if designer := designer_behind(optimize, decoding="sic", gap_db=0.0):
            designs = _Designs.by(designer)
    try:
        first = designs.with_gap(_GAPS_DB[0])
    except InfeasibleError:
        first = optimize()
    adapter = adapter_for(first.rx_antennas)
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
    designs = _Designs.by(designer)
    return designer.memory.recall(
        designer.request, lambda: _best(adapter, designs) or adapter.load(designer.design()), version=adapter
    )


class _Designs(NamedTuple):
    """`design` takes options to change. If it `is_ours`, these may be any of `optimize`."""

    design: Callable[..., Design]
    is_ours: bool
    has_closed_forms: bool = False

    @classmethod
    def by(cls, designer: Designer) -> "_Designs":
        has_estimate = isinstance(designer.csit, ChannelEstimate)
        return cls(designer.design, designer.moves_beams, has_estimate and designer.request.solver == "fast")

    def without_gap(self) -> Design:
        return self.design(decoding="sic", gap_db=0.0)

    def with_gap(self, gap_db: float) -> Design:
        """Ours go on from the design for Gaussian codebooks, which is often at hand."""
        start = {"warm_start": self.without_gap()} if self.is_ours else {}
        return self.design(decoding="sic", gap_db=gap_db, **start)

    def of(self, scheme: Scheme, richer: Design) -> "_Designs":
        """A caller's function need not know of clusters unless it has named some."""
        clusters = {"clusters": scheme.clusters} if richer.clusters else {}
        options = {"scheme": scheme.label, "layers": None, "max_layers": None, **clusters}
        return self._replace(design=partial(self.design, **options))


def _best(adapter: Adapter, designs: _Designs) -> Loading | None:
    """None if no design with a gap meets the minimum rates."""
    if adapter.config.rate is not None:
        return _likeliest(adapter, designs, adapter.config.rate)
    found: list[Candidate] = []
    for smaller_db, gap_db in pairwise((0.0, *_GAPS_DB)):
        try:
            found += _candidates(adapter, designs, gap_db)
        except InfeasibleError:
            # A design that only just meets the minimums comes closest with real codes.
            with suppress(InfeasibleError):
                found += _candidates(adapter, designs, (smaller_db + gap_db) / 2)
            break
        if best_of(*found).merit.minimums == 1:
            break
    if not found:
        return None
    return best_of(*(polished(adapter, one) for one in _within_reach(found))).loading


def _within_reach(found: list[Candidate]) -> list[Candidate]:
    """A fair objective is 0 once a layer is too thin to send, however little power that layer lacks."""
    least = _WITHIN_REACH * best_of(*found).merit.net_objective
    return [one for one in found if one.merit.net_objective >= least or _starves_a_unit(one)]


def _starves_a_unit(candidate: Candidate) -> bool:
    return candidate.merit.net_objective == 0 < candidate.origin.objective


def _likeliest(adapter: Adapter, designs: _Designs, rate: float) -> Loading:
    """The loading that is least likely to lose a fixed payload, or the first that is safe."""
    found: dict[Design, Candidate] = {}
    prospects: list[Prospect] = []
    for gap_db in _FIXED_RATE_GAPS_DB:
        for candidate in _candidates(adapter, designs, gap_db):
            if candidate.design not in found:
                found[candidate.design] = candidate
                prospects.append(carrying_the_payload(adapter, candidate.design))
                if prospects[-1].is_safe:
                    return prospects[-1].loading
        if not designs.is_ours or designs.with_gap(gap_db).objective < _ROOM_FOR_A_GAP * rate:
            break
    best = max(prospects, key=lambda one: one.merit)
    if not best.is_sure and (best.margin_db > _HOPELESS_DB or adapter.is_uncertain):
        better = (polished(adapter, one).design for one in _within_reach(list(found.values())))
        prospects += [carrying_the_payload(adapter, one) for one in better if one not in found]
    return max(prospects, key=lambda one: one.merit).loading


def _candidates(adapter: Adapter, designs: _Designs, gap_db: float) -> Iterator[Candidate]:
    """Those of the scheme, and of the schemes inside it that keep to its layers and could win."""
    first = designs.with_gap(gap_db)
    if first.solver == GIVEN:  # They are to be judged as they are.
        yield judged(adapter, first, adapter.load(first))
        return
    best = on_best_layers(adapter, first)
    yield best
    yield from _variants(adapter, designs, first)

    def keeps_to_the_layers(used: Iterable[Group]) -> bool:
        return not SCHEMES[first.scheme].is_general or set(used) <= set(first.layers)

    ceiling = objective_of(first.demand, first.objective_name).ceiling(adapter.one_user_capacity(first))
    for scheme in SCHEMES[first.scheme].on(first.clusters).contained:
        if scheme.one_decodes_all and best.merit >= (0, 1, ceiling):
            continue
        if scheme.is_chained and not (first.clusters or are_all_layers(first.demand, first.layers)):
            continue  # The search for its clusters is long, and they would seldom fit.
        with suppress(InfeasibleError, NeedsChannelError):
            rival = designs.of(scheme, first)
            if designs.is_ours and not adapter.is_uncertain and _coincide(designs, rival):
                continue
            design = rival.with_gap(gap_db)
            if keeps_to_the_layers(compress(design.layers, design.layer_rates)):
                candidate = on_best_layers(adapter, design)
                best = best_of(best, candidate)
                yield candidate
                for one in _variants(adapter, rival, design):
                    if keeps_to_the_layers(compress(one.origin.layers, one.origin.layer_rates)):
                        yield one


def _coincide(richer: _Designs, poorer: _Designs) -> bool:
    """With the same layers and beams, the poorer scheme only has fewer ways to divide them."""
    one, other = richer.without_gap(), poorer.without_gap()
    is_alike = (one.layers, one.decoding_order) == (other.layers, other.decoding_order)
    return is_alike and not SCHEMES[other.scheme].one_decodes_all and np.array_equal(one.w, other.w)


def _variants(adapter: Adapter, designs: _Designs, design: Design) -> Iterator[Candidate]:
    """Designs of the same scheme that have a lower rate, but may deliver more."""
    scheme = SCHEMES[design.scheme].on(design.clusters)
    width, changes = design.w.shape[1], dict[str, Any]()
    if scheme.is_power_domain and adapter.config.is_nr and design.objective_name != "weighted-sum":
        # Under NR, an order of the users for each bundle can cost more than it gains.
        changes = {"bundle": width} if design.bundle < width else {}
    elif designs.has_closed_forms and not (scheme.is_general or scheme.one_decodes_all):
        # The best mean rate often serves one user, where all would have a steadier rate.
        changes = {"solver": "rzf", "num_starts": 1}
    if changes and designs.is_ours:
        with suppress(InfeasibleError):
            yield on_best_layers(adapter, designs.design(decoding="sic", gap_db=design.gap_db, **changes))
    streams = int(by_stream(design).any(axis=(0, 1, 2)).sum()) if designs.is_ours else 1
    while streams := streams // 2:
        with suppress(InfeasibleError):
            fewer = designs._replace(design=partial(designs.design, streams=streams))
            yield on_best_layers(adapter, fewer.with_gap(design.gap_db))
