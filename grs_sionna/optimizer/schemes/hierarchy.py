"""Choosing clusters where the caller names none, above all for hierarchical rate splitting."""

from typing import NamedTuple

import numpy as np

from grs_sionna.optimizer.models.rate_model import RateModel, similarity
from grs_sionna.optimizer.schemes.power_domain import by_strength, user_orders
from grs_sionna.optimizer.solver.climber import Climber
from grs_sionna.optimizer.solver.multistart import Effort
from grs_sionna.optimizer.solver.problem import Setting, Solution
from grs_sionna.optimizer.solver.starts import Starts
from grs_sionna.splitting.clusters import DISTINCT, Clusters, completed, cuts
from grs_sionna.splitting.demand import Demand, Group
from grs_sionna.splitting.limits import MAX_LAYERS
from grs_sionna.splitting.schemes import HRS, Scheme, Splitting, power_domain

_MOST_CUTS = 4
_CLEAR_GAIN = 0.05


class Choice(NamedTuple):
    """Clusters, and what one run reached with them. They are clear if they stand out and gain much."""

    clusters: Clusters
    solution: Solution
    is_clear: bool = False


def choose(setting: Setting, effort: Effort, one_layer: Solution) -> Choice:
    """One run ranks each likely cut. If none gains on one-layer splitting, the clusters are those of one."""
    demand = one_layer.splitting.demand
    best, to_beat = Choice(completed(demand), one_layer), one_layer.score * (1 + effort.tolerance / 3)
    for cut in cuts(demand, similarity(setting.model))[: _MOST_CUTS + (effort.num_starts or 0)]:
        splitting = HRS.on(cut.clusters).splitting(demand)
        if splitting.carries.sum() == one_layer.splitting.carries.sum() or len(splitting.layers) > MAX_LAYERS:
            continue
        problem = setting.problem(splitting)
        # The clusters' layers need real power, or the run falls back to where it came from.
        start = problem.adopt(one_layer).w + Starts(problem).even(np.random.default_rng(effort.seed))
        peak = Climber(problem, effort.tolerance).climb(start, None, to_beat)
        if peak.score > to_beat:
            is_clear = cut.gap >= DISTINCT and peak.score > one_layer.score * (1 + _CLEAR_GAIN)
            best, to_beat = Choice(cut.clusters, peak.solution, is_clear), peak.score
        if best.is_clear and effort.num_starts is None:
            break
    return best


def likely_splittings(scheme: Scheme, demand: Demand, model: RateModel) -> list[Splitting]:
    """What the paper's algorithms try for a scheme with clusters. Chains go by channel strength."""
    likely = [cut.clusters for cut in cuts(demand, similarity(model))[:_MOST_CUTS]]
    if scheme.is_hierarchical:
        return [scheme.on(clusters).splitting(demand) for clusters in likely or [completed(demand)]]
    ranked = by_strength(demand, model)
    chained = [
        power_domain(demand, *([user for user in ranked if user in cluster] for cluster in clusters))
        for clusters in ([scheme.clusters] if scheme.clusters else [completed(demand), *likely])
    ]
    return chained if scheme.clusters else [*chained, *user_orders(demand, model)]


def clusters_in(solution: Solution) -> Clusters:
    """The layers that a solution shares among some of the users. Of two that overlap, the fuller counts."""
    demand, layers = solution.splitting.demand, solution.splitting.layers
    chosen: list[Group] = []
    for g in np.argsort(-solution.allocation.layer_rates, kind="stable"):
        is_shared = any(
            demand.units[u] != layers[g] for u in np.flatnonzero(solution.splitting.carries[:, g])
        )
        if is_shared and len(layers[g]) < len(demand.users) and all(map(layers[g].isdisjoint, chosen)):
            chosen.append(layers[g])
    return completed(demand, chosen)
