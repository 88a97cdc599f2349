"""The clusters of hierarchical rate splitting, where the caller names none."""

import numpy as np

from grs_sionna.optimizer.models.rate_model import similarity
from grs_sionna.optimizer.solver.climber import Climber
from grs_sionna.optimizer.solver.multistart import AGREEMENT, Effort
from grs_sionna.optimizer.solver.problem import Setting, Solution
from grs_sionna.optimizer.solver.starts import Starts
from grs_sionna.splitting.clusters import Clusters, completed, cuts
from grs_sionna.splitting.demand import Group
from grs_sionna.splitting.limits import MAX_LAYERS
from grs_sionna.splitting.schemes import HRS

_MOST_CUTS = 4


def best_clusters(setting: Setting, effort: Effort, one_layer: Solution) -> Clusters:
    """One run ranks each likely cut. They are clusters of one if none gains on one-layer splitting."""
    demand = one_layer.splitting.demand
    likely = cuts(demand, similarity(setting.model))[: _MOST_CUTS + (effort.num_starts or 0)]
    best, to_beat = completed(demand), one_layer.score + AGREEMENT * abs(one_layer.score)
    for cut in likely:
        splitting = HRS.on(cut.clusters).splitting(demand)
        if splitting.carries.sum() == one_layer.splitting.carries.sum() or len(splitting.layers) > MAX_LAYERS:
            continue
        problem = setting.problem(splitting)
        start = Starts(problem).even(np.random.default_rng(effort.seed))
        peak = Climber(problem, effort.tolerance).climb(
            problem.adopt(one_layer).w + WARM * start, None, to_beat
        )
        if peak.score > to_beat:
            best, to_beat = cut.clusters, peak.score
    return best


WARM = 0.3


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
