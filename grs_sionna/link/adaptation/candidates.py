"""The best loading of one design: on fewer streams and layers, with other powers, and with a wider margin."""

from typing import NamedTuple, cast

import numpy as np

from grs_sionna._arrays import Real
from grs_sionna.link.adaptation.bit_loading import Adapter
from grs_sionna.link.adaptation.fixed_mcs import PilotsFillSlotError, with_best_split
from grs_sionna.link.adaptation.power_search import lit_layers, on_layers, scaled, with_best_powers
from grs_sionna.link.adaptation.saturation import capped_share
from grs_sionna.link.adaptation.stream_choice import with_best_streams
from grs_sionna.link.config import LEAST_BLER
from grs_sionna.link.frame.loading import Loading
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.evaluation import GIVEN

_COARSE_DB: tuple[float, ...] = (3.0,)
_FINE_DB = (4.0, 2.0, 1.0, 0.5)
"""The steps of the search for powers. The fine ones climb the steps between NR's MCS."""
_NARROW = 288
"""On more subcarriers a loading takes long, and giving up resource blocks already smooths those steps."""
_BALANCING_ROUNDS = 8


class Merit(NamedTuple):
    """What ranks loadings, the most important first.

    Attributes:
        margin_db: with a fixed MCS, that of the weakest layer, up to 0.
        minimums: the share of the minimum rates that is met, in whole percent.
    """

    margin_db: float
    minimums: float
    net_objective: float


class Candidate(NamedTuple):
    """A loading, the design that has its beams, and the design that it was made from."""

    loading: Loading
    merit: Merit
    design: Design
    origin: Design


def judged(adapter: Adapter, design: Design, loading: Loading, margin_db: float = 0.0) -> Candidate:
    rates = loading.rates
    shares = [rates[unit] / least for unit, least in loading.demand.min_rates.items() if least > 0]
    merit = Merit(min(margin_db, 0.0), round(min([1.0, *shares]), 2), adapter.net_objective(design, loading))
    return Candidate(loading, merit, design, design)


def best_of(*candidates: Candidate) -> Candidate:
    return max(candidates, key=lambda one: one.merit)


def on_best_layers(adapter: Adapter, design: Design) -> Candidate:
    """Schemes that coincide, and the links of all schemes in a study, meet the same designs."""
    parts = frozenset((unit, *part) for unit, rates in design.split.items() for part in rates.items())
    transmitter = (design.w.tobytes(), design.bundle, design.power_per_antenna, design.no)
    key = (*transmitter, design.objective_name, design.demand, parts, *design.decoding_order.values())
    if key not in adapter.candidates:
        if adapter.config.mcs is None:
            design = with_best_streams(design, lambda one: judged(adapter, one, adapter.load(one)).merit)
        search = _thin_out if adapter.config.mcs is None else _carrying_the_mcs
        adapter.candidates[key] = search(adapter, design)._replace(origin=design)
    return cast(Candidate, adapter.candidates[key])


def polished(adapter: Adapter, candidate: Candidate) -> Candidate:
    """With the powers and the margin that deliver most, where those of the design may be far off."""
    if adapter.config.mcs is not None:
        return candidate
    if candidate.origin not in adapter.candidates:
        found = candidate if candidate.design.solver == GIVEN else _with_best_powers(adapter, candidate)
        adapter.candidates[candidate.origin] = _with_best_margin(adapter, found)
    return cast(Candidate, adapter.candidates[candidate.origin])


def _worth(design: Design) -> Real:
    """Each layer's weighted rate."""
    worth = np.zeros(len(design.layers))
    for unit, parts in design.split.items():
        worth += design.demand.weights[unit] * np.array([parts.get(layer, 0.0) for layer in design.layers])
    return worth


def _thin_out(adapter: Adapter, design: Design) -> Candidate:
    """Give up the thinnest layers, one after the other, for as long as that pays."""
    best = last = judged(adapter, design, adapter.load(design))
    worth, kept = _worth(design), lit_layers(design)
    while True:
        if last.loading.layers:
            kept = np.array([layer in last.loading.layers for layer in design.layers])
        if kept.sum() <= 1:
            return best
        thinnest = np.flatnonzero(kept)[np.argsort(worth[kept], kind="stable")]
        kept[thinnest[: max(len(thinnest) // 8, 1)]] = False
        last = judged(adapter, design, adapter.load(design, kept))
        if last.merit > best.merit:
            best = last._replace(design=on_layers(design, kept))
        elif best.loading.layers:
            return best


def _with_best_powers(adapter: Adapter, candidate: Candidate) -> Candidate:
    def loaded(design: Design) -> Candidate:
        return judged(adapter, design, adapter.load(design))._replace(origin=candidate.origin)

    if adapter.is_uncertain:  # A layer that was too thin may pay with more power.
        start, steps_db = candidate.origin, _COARSE_DB
    elif adapter.config.is_nr and candidate.design.w.shape[1] <= _NARROW:
        start, steps_db = candidate.design, _FINE_DB
    elif capped_share(candidate.loading):
        start, steps_db = candidate.design, _COARSE_DB
    else:
        return candidate
    if lit_layers(start).sum() <= 1:
        return candidate
    return best_of(candidate, loaded(with_best_powers(start, lambda one: loaded(one).merit, steps_db)))


def _with_best_margin(adapter: Adapter, candidate: Candidate) -> Candidate:
    """On an uncertain channel, fewer errors than the target allows may deliver more.

    HARQ saves what fails, and an outer loop would undo the wider margin.
    """
    config, design = adapter.config, candidate.design
    if not adapter.is_uncertain or config.has_harq or config.outer_loop or config.rate:
        return candidate
    target = config.target_bler
    while (target := target / 2.5) >= LEAST_BLER:
        safer = judged(adapter, design, adapter.changed(target_bler=target).load(design))
        if safer.merit <= candidate.merit:
            break
        candidate = safer._replace(origin=candidate.origin)
    return candidate


def _carrying_the_mcs(adapter: Adapter, design: Design) -> Candidate:
    """As many of the richest layers as can carry a fixed MCS. One is sent in any case."""
    worth = _worth(design)
    for number in range(int(np.count_nonzero(worth)), 1, -1):
        try:
            found = _balanced(adapter, on_layers(design, worth >= np.sort(worth)[-number]))
        except PilotsFillSlotError:
            continue
        if found.merit.margin_db == 0:
            return found
    widest = max(np.flatnonzero(worth), key=lambda g: len(design.layers[g]), default=0)
    alone = (on_layers(design, np.arange(len(worth)) == g) for g in sorted({worth.argmax(), widest}))
    return best_of(*(_balanced(adapter, one) for one in alone))


def _balanced(adapter: Adapter, design: Design) -> Candidate:
    """With the powers that give all layers the same margin."""
    for rounds_left in reversed(range(_BALANCING_ROUNDS)):
        loading = adapter.load(design)
        if not loading.layers:
            return judged(adapter, design, loading, -np.inf)
        margins_db = adapter.expectation(design, loading).margins_db
        if not rounds_left or np.ptp(margins_db) < 0.2 or margins_db.max() < 0:
            break
        gains_db = np.full(len(design.layers), -np.inf)
        gains_db[[design.layers.index(layer) for layer in loading.layers]] = -0.7 * margins_db
        design = scaled(design, gains_db)
    return judged(adapter, design, with_best_split(loading, design), float(margins_db.min()))
