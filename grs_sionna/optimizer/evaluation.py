"""The best rates and decoding orders for beams that come from elsewhere."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import permutations, product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Mask, Real, complex_array, count, number
from grs_sionna.optimizer.axes import streams_as_layers
from grs_sionna.optimizer.csit import SlotCsit, slot_csit
from grs_sionna.optimizer.design import Design
from grs_sionna.optimizer.designer import Designer, entry_point
from grs_sionna.optimizer.formulation import problem_of, setting_of
from grs_sionna.optimizer.models.rate_model import from_antennas
from grs_sionna.optimizer.reporting import design_of, with_standard_errors
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.search import Search
from grs_sionna.optimizer.solver.problem import Problem, Solution, best_of
from grs_sionna.splitting.demand import Demand, Group
from grs_sionna.splitting.hardware import check_beams, checked_limits, is_over, total_power
from grs_sionna.splitting.limits import has_too_many_groups
from grs_sionna.splitting.region import Orders, orders_by
from grs_sionna.splitting.schemes import general, on_layers, one_layer

GIVEN = "given"
"""The `solver` of a design whose beams were given."""

MAX_ORDERS = 600
"""Up to this many combinations of the users' decoding orders, all are tried."""


@entry_point
def evaluate(
    demand: Demand,
    h: ArrayLike,
    w: ArrayLike,
    *,
    no: ArrayLike,
    layers: Iterable[Any] | None = None,
    power: float | None = None,
    decoding: str = "joint",
    objective: str = "weighted-sum",
    gap_db: float = 0.0,
    error_variance: ArrayLike = 0.0,
    seed: int = 0,
    bundle: int = 1,
    power_per_antenna: ArrayLike | None = None,
    rx_antennas: int | None = None,
) -> Designer:
    """Turn anyone's beams into a design, with the best rates and decoding orders for them.

    The beams stay as they are, also on a layer that gets no rate. A unit may ride on every layer that reaches
    all its users. The decoding orders are the best of all where there are up to 600, and else the best that
    moving one layer at a time finds.

    Args:
        h: the channel, complex `[users, subcarriers, antennas]`.
        w: the beams with their powers, complex `[layers, subcarriers, antennas]`.
        layers: the users who decode each beam. By default the number of beams decides: `demand.units`, which
            for unicast is a beam for each user; those and then a common one; or all layers of "grs".
        power: the limit on the beams' total power. By default it is what they have.
        no, decoding, objective, gap_db, error_variance, seed: as for `optimize`.
        bundle, power_per_antenna: as for `optimize`. The beams must keep to them.
        rx_antennas: as for `optimize`. `w` is then `[layers, subcarriers, antennas, streams]`.

    Raises:
        ValueError: for a bad argument, or beams that break a power limit or a bundle.
        InfeasibleError: if the beams cannot carry the demand's minimum rates.

    >>> import grs_sionna as grs
    >>> h, w = [[[1, 0]], [[0, 1]]], [[[1, 0]], [[0, 3**0.5]]]
    >>> round(grs.evaluate(grs.Demand({1: [1], 2: [2]}), h, w, no=1.0).objective, 4)
    3.0
    """
    options: dict[str, Any] = {
        "decoding": decoding,
        "objective": objective,
        "gap_db": gap_db,
        "seed": seed,
        "bundle": bundle,
    }
    options |= {"no": no, "layers": layers, "power": power, "power_per_antenna": power_per_antenna}
    return BeamJudge(slot_csit(h, error_variance, rx_antennas=rx_antennas), demand, w, **options)


class BeamJudge(Designer):
    """The designer for beams that are given. The arguments are those of `evaluate`."""

    csit: SlotCsit
    moves_beams = False

    def __init__(
        self,
        csit: SlotCsit,
        demand: Demand,
        w: ArrayLike,
        *,
        power: float | None,
        layers: Iterable[Any] | None = None,
        bundle: int = 1,
        power_per_antenna: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        streams = ", streams" if csit.rx_antennas else ""
        self._w = beams = complex_array("w", w, f"layers, subcarriers, antennas{streams}")
        used = total_power(beams)
        if power is not None and is_over(used, number("power", power)):
            raise ValueError(
                f"the beams have the total power {used:.6g}, over the limit of {power:.6g}; "
                f"scale them by {math.sqrt(power / used):.6g}"
            )
        request = Request(demand, power=max(used, power or 0.0) or 1.0, solver=GIVEN, **options)
        if beams.shape[1:3] != csit.shape[1:]:
            raise ValueError(
                f"w must have shape [layers, {csit.shape[1]} subcarriers, {csit.shape[2]} antennas{streams}] "
                f"to fit h, got {list(beams.shape)}"
            )
        self._bundle, self._limits = count("bundle", bundle), checked_limits(power_per_antenna)
        check_beams(beams, self._bundle, self._limits)
        self._groups = layers_of_beams(demand, layers, len(beams))
        super().__init__(csit, replace(request, layers=self._groups, streams=beams[0, 0, 0].size))

    def _solve(self, request: Request) -> Design:
        demand, splitting = request.demand, on_layers(request.demand, self._groups)
        carries = np.array([[unit <= layer for layer in splitting.layers] for unit in demand.units])
        splitting = replace(splitting, carries=carries)
        placed = np.zeros((len(splitting.layers), *self._w.shape[1:]), dtype=complex)
        placed[[splitting.layers.index(group) for group in self._groups]] = self._w
        scaled = streams_as_layers(
            np.asarray(placed * math.sqrt(placed.shape[1] / request.power), dtype=complex)
        )

        seen, held_out = self.csit.models(Search(request, self.memory))
        successive, model = setting_of(request, seen).problem(splitting), held_out or seen
        best = _best_orders(successive, from_antennas(seen, scaled), np.array([one.any() for one in placed]))
        solution = problem_of(request, splitting, model).assess(from_antennas(model, scaled), best.orders)
        design = design_of(request, solution, model, self.csit.rx_antennas)
        design = replace(design, w=placed, bundle=self._bundle, power_per_antenna=self._limits)
        return with_standard_errors(design, request, solution, held_out) if held_out else design


def layers_of_beams(demand: Demand, layers: Iterable[Any] | None, num_beams: int) -> list[Group]:
    """The argument `layers` of `evaluate`, as a group for each beam."""
    if layers is None:
        if num_beams == len(demand.units):
            return list(demand.units)
        for splitting in (one_layer(demand), *([] if has_too_many_groups(demand) else [general(demand)])):
            if len(splitting.layers) == num_beams:
                return list(splitting.layers)
        raise ValueError(
            f"w has {num_beams} beams for {len(demand.units)} message units: "
            "say who decodes each, as in layers=[(1,), (2,), (1, 2)]"
        )
    if isinstance(layers, str) or not isinstance(layers, Iterable):
        raise ValueError(f"layers must be a list of groups of users, got {layers!r}")
    groups = [demand.group(members, "layers") for members in layers]
    if len(groups) != num_beams:
        raise ValueError(f"w has {num_beams} beams, but layers names {len(groups)}")
    if len(set(groups)) < len(groups):
        raise ValueError("layers names a group twice, but a layer has one beam on each subcarrier")
    return groups


def _best_orders(problem: Problem, w: Real, is_lit: Mask) -> Solution:
    decodes = problem.splitting.decodes
    dark = [tuple(g for g in order if not is_lit[g]) for order in problem.by_size]

    def assess(lit: Iterable[tuple[int, ...]]) -> Solution:
        return problem.assess(w, tuple(first + rest for first, rest in zip(dark, lit, strict=True)))

    def lit_part(orders: Orders) -> Orders:
        return tuple(tuple(g for g in order if is_lit[g]) for order in orders)

    usual = lit_part(problem.by_size)
    if math.prod(math.factorial(len(order)) for order in usual) <= MAX_ORDERS:
        return best_of(*map(assess, product(*map(permutations, usual))))
    by_price = orders_by(decodes, problem.program.layer_weights / decodes.sum(axis=0))
    best = best_of(assess(usual), assess(lit_part(by_price)))
    for _ in range(3):
        before = best
        for g in np.flatnonzero(is_lit).tolist():
            best = best_of(best, *map(assess, _moves(lit_part(best.orders), g)))
        if best.score <= before.score + 1e-9:
            break
    return best


def _moves(orders: Orders, g: int) -> Iterator[Orders]:
    """Layer `g` first, last, or one turn earlier or later: at one of its users, or at all of them."""
    members = [k for k, order in enumerate(orders) if g in order]
    longest = max(map(len, orders))
    for users in [*([k] for k in members), *([members] if len(members) > 1 else [])]:
        for shift in (-longest, -1, 1, longest):
            moved = list(orders)
            for k in users:
                rest, turn = [f for f in orders[k] if f != g], max(orders[k].index(g) + shift, 0)
                moved[k] = (*rest[:turn], g, *rest[turn:])
            if tuple(moved) != orders:
                yield tuple(moved)
