"""Standard errors against the spread of rates over fresh draws."""

import numpy as np
import pytest

import grs_sionna as grs
from tests.plain import OBJECTIVES, rayleigh, unicast_requests

pytestmark = pytest.mark.slow

DEMAND, H = grs.Demand(unicast_requests(2), {1: 1.2}), np.array([[[1.0, 0.2]], [[0.2, 1.0]]])


def assert_errors_match_the_spread(designs, draws):
    """Each user has one layer, so its true rate is the mean over many draws."""
    units, misses = DEMAND.units, []
    for design in designs:
        heard = np.abs(np.einsum("sknm,gnm->kgsn", draws, design.w)) ** 2
        true = [np.log2(1 + heard[k, k] / (design.no + heard[k, 1 - k])).mean() for k in range(2)]
        misses.append([design.rates[unit] - rate for unit, rate in zip(units, true, strict=True)])
    stated = np.mean([[design.rate_errors[unit] for unit in units] for design in designs], axis=0)
    assert stated == pytest.approx(np.std(misses, axis=0), rel=0.35)
    stated = np.mean([design.standard_error for design in designs])
    assert stated == pytest.approx(np.std([design.objective for design in designs]), rel=0.35)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_errors_of_rates_from_samples(objective):
    options = {"power": 1, "no": 0.1, "scheme": "noma", "objective": objective, "num_starts": 1}
    designs = [
        grs.optimize_ergodic(DEMAND, samples=H + 0.3 * rayleigh(seed, 200, *H.shape), **options)
        for seed in range(40)
    ]
    assert_errors_match_the_spread(designs, H + 0.3 * rayleigh(99, 50_000, *H.shape))


def test_errors_of_rates_under_an_estimate():
    options = {"power": 1, "no": 0.1, "scheme": "noma", "num_starts": 1, "error_variance": 0.09}
    designs = [grs.optimize(DEMAND, H, seed=seed, **options) for seed in range(30)]
    assert_errors_match_the_spread(designs, H + 0.3 * rayleigh(99, 200_000, *H.shape))


def test_exact_rates_have_no_error():
    design = grs.optimize(DEMAND, H, power=1, no=0.1)
    assert (design.standard_error, design.rate_errors) == (0, dict.fromkeys(DEMAND.units, 0))
