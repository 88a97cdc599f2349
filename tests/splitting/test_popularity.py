from itertools import combinations, product

import numpy as np
import pytest
from scipy.stats import chisquare, zipfian

from grs_sionna import Demand
from grs_sionna.splitting.limits import LargestDemand, problem_size
from grs_sionna.splitting.popularity import zipf_requests


@pytest.mark.parametrize("exponent", [0, 0.8, 2])
def test_files_are_requested_as_often_as_zipf_says(exponent):
    requests = zipf_requests(4000, 6, exponent, 1, np.random.default_rng(1))
    counts = np.bincount([file for [file] in requests.values()])[1:]
    assert chisquare(counts, 4000 * zipfian(exponent, 6).pmf(range(1, 7))).pvalue > 0.01


def test_a_second_file_is_picked_from_those_that_are_left():
    requests = list(zipf_requests(4000, 4, 1.5, 2, np.random.default_rng(1)).values())
    p, pairs = zipfian(1.5, 4).pmf, list(combinations(range(1, 5), 2))
    expected = [4000 * p(a) * p(b) * (1 / (1 - p(a)) + 1 / (1 - p(b))) for a, b in pairs]
    assert chisquare([requests.count(list(pair)) for pair in pairs], expected).pvalue > 0.01


@pytest.mark.parametrize(("users", "files", "each"), [(4, 4, 1), (3, 4, 2), (2, 5, 3), (4, 3, 2)])
def test_no_possible_draw_passes_the_largest_size(users, files, each):
    draws = product(combinations(range(files), each), repeat=users)
    demands = {one.units: one for one in (Demand(dict(enumerate(draw))) for draw in draws)}
    largest = LargestDemand.of(users, files, each)
    assert largest.num_units == max(map(len, demands))
    options = [{"scheme": name} for name in ("grs", "1l-rs", "noma", "noma-sic", "ofdma")]
    for chosen in [*options, {"max_layers": largest.num_units + 1}]:
        bound, *sizes = (
            problem_size(demand, num_subcarriers=2, num_antennas=2, **chosen)
            for demand in (largest, *demands.values())
        )
        for name in ("num_layers", "num_parts", "num_rows", "memory_bytes"):
            assert max(getattr(size, name) for size in sizes) <= getattr(bound, name), (chosen, name)
