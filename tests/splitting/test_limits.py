import re

import pytest

from grs_sionna import Demand
from grs_sionna.splitting.limits import problem_size
from tests.plain import unicast_requests


def size(num_users, **settings):
    settings = {"num_subcarriers": 72, "num_antennas": 8} | settings
    return problem_size(Demand(unicast_requests(num_users)), **settings)


def test_sizes_follow_the_papers_formulas():
    five = size(5)
    assert (five.num_layers, five.num_rows, five.num_parts) == (31, 5 * (2**16 - 1), 5 * 16)


@pytest.mark.parametrize("num_users", [6, 8, 9, 40])
@pytest.mark.slow
def test_a_refusal_names_a_setting_that_fits(num_users):
    with pytest.raises(ValueError, match='decoding="sic"') as refusal:
        size(num_users)
    budget = int(re.search(r"max_layers=(\d+)", str(refusal.value))[1])
    decoding = "joint" if num_users <= 8 else "sic"
    assert size(num_users, max_layers=budget, decoding=decoding).num_layers <= budget


def test_a_refusal_for_memory_names_subcarriers_that_fit():
    with pytest.raises(ValueError, match="GiB") as refusal:
        size(3, num_subcarriers=10**8)
    fit = int(re.search(r"fits with ([\d,]+) subcarriers", str(refusal.value))[1].replace(",", ""))
    assert 0.99 * 2**32 < size(3, num_subcarriers=fit).memory_bytes <= 2**32


@pytest.mark.parametrize(
    ("num_users", "settings", "message"),
    [
        (65, {"scheme": "noma"}, "at most 64 users"),
        (5, {"solver": "cccp"}, 'solver="fast"'),
        (3, {"max_layers": 2}, "max_layers must be an integer of at least 3"),
        (3, {"max_layers": 4, "layers": [(1, 2)]}, "not both"),
        (3, {"max_layers": 4, "scheme": "noma"}, 'scheme="grs" only'),
        (3, {"layers": [(1, 9)]}, "users are"),
    ],
)
def test_other_refusals(num_users, settings, message):
    with pytest.raises(ValueError, match=message):
        size(num_users, **settings)
