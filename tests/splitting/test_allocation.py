import numpy as np
import pytest

from grs_sionna import Demand
from grs_sionna.splitting.allocation import LayerSharing

A, B, BOTH = frozenset("a"), frozenset("b"), frozenset("ab")
ALLOWED = {A: {A: 0.0, BOTH: 0.0}, B: {B: 0.0, BOTH: 0.0}}
CAPACITIES = np.array([3.0, 1.0, 2.0])


@pytest.mark.parametrize(
    ("weights", "min_rates", "objective", "expected"),
    [
        ({"a": 2}, None, "weighted-sum", (4, 2)),
        (None, None, "weighted-sum", (2.5, 3.5)),
        ({"a": 2}, {"b": 3}, "weighted-sum", (3, 3)),
        (None, None, "max-min", (3, 3)),
        ({"b": 2}, None, "max-min", (2, 4)),
        (None, {"a": 6, "b": 6}, "weighted-sum", (3, 3)),
    ],
)
def test_a_common_layer_is_shared_as_worked_out_by_hand(weights, min_rates, objective, expected):
    sharing = LayerSharing(Demand({"a": [1], "b": [2]}, weights, min_rates), ALLOWED, (BOTH, A, B), objective)
    assert sharing.divide(CAPACITIES).sum(axis=0) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("faint", [1e-6, 1e-11, 1e-13])
def test_proportional_fairness_takes_a_light_unit_with_almost_no_rate(faint):
    demand = Demand({k: [k] for k in range(32)}, {0: 1e-6})
    capacities = np.array([faint, *np.linspace(0.5, 2, 31)])
    sharing = LayerSharing(demand, {u: {u: 0.0} for u in demand.units}, demand.units, "proportional-fair")
    assert sharing.divide(capacities).diagonal() == pytest.approx(capacities, rel=1e-4)
