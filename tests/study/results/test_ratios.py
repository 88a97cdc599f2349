"""Intervals of ratios, against SciPy and by their coverage."""

import numpy as np
import pytest
from scipy import stats

from grs_sionna.study.results import user_rates
from grs_sionna.study.results.drop_means import DropMeans
from grs_sionna.study.results.ratios import Ratio


def ratio(tops, bottoms, slots_per_drop=1):
    made = Ratio()
    for slot, (top, bottom) in enumerate(zip(tops, bottoms, strict=True)):
        made.add(slot // slots_per_drop, float(top), float(bottom))
    return made


@pytest.mark.parametrize("size", [1, 30])
@pytest.mark.parametrize("lost", [0, 1, 7, 20])
def test_drops_that_are_lost_whole_give_the_interval_of_clopper_and_pearson(lost, size):
    tops = np.repeat(np.arange(20) < lost, 3) * size
    exact = stats.binomtest(lost, 20).proportion_ci()
    assert ratio(tops, [size] * 60, 3).share_limits() == pytest.approx(tuple(exact))


@pytest.mark.parametrize(("burst", "single"), [(0, 0.01), (0.03, 0), (0.02, 0.01), (0.3, 0.1)])
def test_error_rates_are_covered_with_and_without_bursts(burst, single):
    rng, truth, covered = np.random.default_rng(1), burst + (1 - burst) * single, []
    for _ in range(400):
        blocks = rng.integers(5, 30, 40)
        errors = np.where(rng.random(40) < burst, blocks, rng.binomial(blocks, single))
        low, high = ratio(errors, blocks).share_limits()
        covered.append(low <= truth <= high)
    assert np.mean(covered) >= 0.94


def test_a_relative_gain_is_covered_95_times_in_100():
    rng, covered = np.random.default_rng(2), []
    for _ in range(1000):
        base = np.repeat(rng.gamma(9, 1, 30), 2)
        gain = ratio(0.1 * base + np.repeat(rng.normal(0.9, 0.5, 30), 2), base, 2)
        covered.append(abs(gain.value - 0.2) <= gain.half_width())
    assert np.mean(covered) == pytest.approx(0.95, abs=0.02)


def test_a_long_study_takes_its_percentiles_from_evenly_spaced_drops(monkeypatch):
    monkeypatch.setattr(user_rates, "MAX_SAMPLES", 20)
    rates, spread = np.random.default_rng(3).random((30, 4, 2)), user_rates.UserRates(2, 30)
    for slot, row in enumerate(rates.reshape(-1, 2)):
        spread.add(slot // 4, slot // 4, row)
    assert spread.percentiles() == pytest.approx(np.percentile(rates.mean(axis=1)[::3], range(101)))


@pytest.mark.parametrize("num_slots", [11, 16, 21, 25, 51])
def test_a_short_last_drop_does_not_make_an_interval_too_narrow(num_slots):
    rng, misses = np.random.default_rng(num_slots), 0
    for _ in range(400):
        by_drop, means, same = rng.standard_normal(6), DropMeans(), Ratio()
        for slot in range(num_slots):
            means.add(slot // 10, {"x": by_drop[slot // 10]})
            same.add(slot // 10, by_drop[slot // 10], 1)
        mean, half_width = means.of("x")
        assert same.half_width() == (half_width and pytest.approx(half_width, rel=1e-4))
        assert (half_width is None) == (num_slots == 11)
        misses += half_width is not None and abs(mean) > half_width
    assert misses <= 0.075 * 400
