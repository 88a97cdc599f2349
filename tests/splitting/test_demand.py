import pytest

from grs_sionna import Demand


def by_name(demand):
    return {demand.name(unit): set(messages) for unit, messages in demand.messages.items()}


def test_paper_example_1():
    assert by_name(Demand({1: [1, 2, 5, 6], 2: [2, 3, 6, 7]})) == {"1": {1, 5}, "2": {3, 7}, "1,2": {2, 6}}


def test_paper_example_2():
    demand = Demand({1: [1, 2, 5, 6], 2: [2, 3, 6, 7], 3: [5, 6, 9, 10]})
    assert by_name(demand) == {"1": {1}, "2": {3, 7}, "3": {9, 10}, "1,2": {2}, "1,3": {5}, "1,2,3": {6}}


def test_labels_and_order_are_the_callers():
    demand = Demand({"zoe": ["a", "b"], (0, 1): ["b"]}, weights={"zoe": 3, ("zoe", (0, 1)): 0.5})
    assert demand.users == ("zoe", (0, 1))
    assert demand.weights == {frozenset(["zoe"]): 3, frozenset(["zoe", (0, 1)]): 0.5}


def test_repr_rebuilds_the_demand():
    demand = Demand({1: [1, 2], 2: [2]}, {(1, 2): 2}, {1: 0.5})
    assert eval(repr(demand)) == demand != Demand({1: [1, 2], 2: [2]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({},), "at least one user"),
        (({1: []},), r"requests\[1\] is empty"),
        (({1: "abc"},), "list of message labels"),
        (({1: 5},), "list of message labels"),
        (({1: [1]}, {1: -1}), r"weights\[1\].*non-negative"),
        (({1: [1]}, {1: float("nan")}), "finite"),
        (({1: [1]}, {1: 0}), "all are zero"),
        (({1: [1]}, {2: 1}), "users are"),
        (({1: [1], 2: [2]}, {(1, 2): 1}), "no message is requested by exactly those users"),
        (({1: [1]}, {1: 1, (1,): 2}), "twice"),
        (({1: [1]}, None, {1: -1}), "min_rates"),
    ],
)
def test_bad_demands_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        Demand(*arguments)
