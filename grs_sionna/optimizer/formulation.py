"""From a request and a rate model to the problem that a solver sees."""

from dataclasses import replace

import numpy as np

from grs_sionna._arrays import Complex, Real
from grs_sionna.optimizer.axes import streams_as_layers
from grs_sionna.optimizer.models.bundles import mean_factors
from grs_sionna.optimizer.models.rate_model import RateModel, from_antennas, is_bundled, similarity, unpack
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.schemes.nesting import SharedLayers
from grs_sionna.optimizer.solver.antenna_limits import within_limits
from grs_sionna.optimizer.solver.block_directions import BlockForm
from grs_sionna.optimizer.solver.directions import CLOSED_FORMS, ClosedForm
from grs_sionna.optimizer.solver.problem import Problem, Setting, Solution
from grs_sionna.splitting.allocation import Allocation
from grs_sionna.splitting.limits import MAX_JOINT_LAYERS, too_many_joint_layers
from grs_sionna.splitting.objectives import objective_of, per_unit
from grs_sionna.splitting.schemes import Splitting
from grs_sionna.splitting.selection import select_layers


def setting_of(request: Request, model: RateModel, channel: Complex | None = None) -> Setting:
    """Beams in closed form come from the scaled `channel`, `[users x rx antennas, subcarriers, antennas]`."""
    demand = request.demand
    objective, minimums = objective_of(demand, request.objective), per_unit(demand, demand.min_rates)
    setting = Setting(model, objective, minimums, limits=antenna_shares(request, model))
    if channel is None or request.solver not in CLOSED_FORMS:
        return setting
    if model.rx_antennas > 1:
        factors = mean_factors(channel, model.sizes, model.rx_antennas)
        factors = np.einsum("kdmn,nmi->kdin", factors, model.basis.conj())
        return replace(setting, directions=BlockForm(request.solver, factors, demand, setting))
    spread = mean_factors(channel, model.sizes) if is_bundled(model) else None
    columns = unpack(from_antennas(model, channel.conj())) if spread is None else spread[:, -1]
    return replace(setting, directions=ClosedForm(request.solver, columns, demand, setting, spread))


def problem_of(request: Request, splitting: Splitting, model: RateModel) -> Problem:
    return setting_of(request, model).problem(splitting, joint=is_joint(request, splitting))


def is_joint(request: Request, splitting: Splitting) -> bool:
    """Clustered NOMA decodes jointly only where it has chosen no chains."""
    return request.joint and (not request.kind.is_chained or splitting.is_unsplit)


def antenna_shares(request: Request, model: RateModel) -> Real | None:
    """The antennas' limits as shares of the total power, if they matter."""
    if request.limits is None or not request.limits_antennas:
        return None
    return np.asarray(np.minimum(np.broadcast_to(request.limits, model.basis.shape[1]) / request.power, 1.0))


def shared_layers(request: Request, model: RateModel) -> SharedLayers:
    """The shared layers that "grs" is restricted to, if any."""
    if request.max_layers is None:
        return None if request.listed is None else tuple(request.listed)
    chosen = select_layers(request.demand, request.max_layers, similarity(model), request.named_clusters)
    needed = int(request.demand.membership(chosen).sum(axis=1).max())
    if request.joint and needed > MAX_JOINT_LAYERS:
        raise too_many_joint_layers(request.demand, needed, request.kind)
    return tuple(chosen)


def warm_start_of(request: Request, model: RateModel) -> Solution | None:
    """The request's warm start, as a solution on its own layers."""
    design, demand = request.warm_start, request.demand
    if design is None:
        return None
    is_alike = (design.scheme, design.demand, design.bundle) == (request.scheme, demand, request.bundle)
    only_the_gap = is_alike and design.clusters == request.clusters and design.gap_db != request.gap_db
    if (request.kind.one_decodes_all or request.kind.is_chained) and not only_the_gap:
        return None
    splits = [design.split.get(unit, {}) for unit in demand.units]
    parts = np.array([[split.get(layer, 0.0) for layer in design.layers] for split in splits])
    carries = np.array([[layer in split for layer in design.layers] for split in splits])
    index = {layer: g for g, layer in enumerate(design.layers)}
    orders = tuple(tuple(index[g] for g in design.decoding_order[user]) for user in demand.users)
    w = within_limits(
        from_antennas(model, streams_as_layers(design.w, model.streams)), antenna_shares(request, model)
    )
    return Solution(Splitting(demand, design.layers, carries), w, orders, Allocation(parts, 0.0))
