import numpy as np

from grs_sionna import Demand
from grs_sionna.splitting.region import joint_region, sic_region
from grs_sionna.splitting.schemes import general, on_layers, one_layer, power_domain, unsplit
from grs_sionna.splitting.selection import select_layers
from tests.plain import unicast_requests

EXAMPLE_2 = Demand({1: [1, 2, 5, 6], 2: [2, 3, 6, 7], 3: [5, 6, 9, 10]})


def carriers(splitting):
    def short(group):
        return splitting.demand.name(group).replace(",", "")

    allowed = splitting.split(1.0 * splitting.carries)
    return {short(unit): " ".join(map(short, layers)) for unit, layers in allowed.items()}


def test_paper_example_3():
    splitting = general(Demand({1: [1, 2, 5, 6], 2: [2, 3, 6, 7]}))
    assert carriers(splitting) == {"1": "1 12", "2": "2 12", "12": "12"}
    assert (splitting.carries.sum(), len(splitting.layers)) == (5, 3)


def test_paper_example_4():
    splitting = general(EXAMPLE_2)
    assert carriers(splitting) == {
        "1": "1 12 13 123",
        "2": "2 12 23 123",
        "3": "3 13 23 123",
        "12": "12 123",
        "13": "13 123",
        "123": "123",
    }
    assert (splitting.carries.sum(), len(splitting.layers)) == (17, 7)


def test_baselines():
    assert carriers(one_layer(EXAMPLE_2))["1"] == "1 123"
    assert all(unit == layers for unit, layers in carriers(unsplit(EXAMPLE_2)).items())
    expected = {"1": "13", "2": "123", "3": "3", "12": "123", "13": "13", "123": "123"}
    assert carriers(power_domain(EXAMPLE_2, [2, 1, 3])) == expected


def test_the_joint_region_has_a_row_for_each_subset_of_a_users_layers():
    sizes = [len(joint_region(general(Demand(unicast_requests(k))).decodes)) for k in (3, 4)]
    assert sizes == [3 * (2**4 - 1), 4 * (2**8 - 1)]


def test_successive_decoding_hears_what_it_has_not_cancelled():
    region = sic_region([(2, 0)], num_layers=3)
    noise_of = {
        int(s.argmax()): np.flatnonzero(n).tolist() for s, n in zip(region.signal, region.noise, strict=True)
    }
    assert noise_of == {2: [0, 1], 0: [1]}


def test_selection_joins_alike_users_after_the_common_layer():
    similarity = np.full((40, 40), 0.1)
    similarity[[4, 30], [30, 4]] = 0.9
    demand = Demand(unicast_requests(40))
    assert select_layers(demand, 42, similarity)[40:] == [frozenset(demand.users), {5, 31}]


def test_a_shared_layer_that_reaches_no_whole_unit_is_left_out():
    demand = Demand({1: ["a"], 2: ["a"], 3: ["b"]})
    assert on_layers(demand, [frozenset([1]), frozenset([1, 3])]).layers == (*demand.units, {1, 3})
