"""The phases of a design's beams are as smooth over the subcarriers as the channel allows."""

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna.fading import one_ring
from grs_sionna.optimizer.phases import with_smooth_phases
from grs_sionna.splitting.schemes import SCHEMES
from tests.plain import assert_achievable, rayleigh, unicast_requests

DEMAND, H = grs.Demand(unicast_requests(2)), rayleigh(0, 2, 7, 3)


def assert_lined_up(design, h=None):
    """No turn of a bundle's beam brings its gains nearer to the last ones with power."""
    for w in design.w:
        gains, powers, last = w if h is None else np.einsum("unm,nm->nu", h, w), (abs(w) ** 2).sum(1), None
        for n in np.flatnonzero(powers > 1e-3 * powers[:: design.bundle].mean()):
            if last is not None and n % design.bundle == 0:
                assert abs(np.angle(np.vdot(gains[last], gains[n]))) < 1e-6
            last = n


@pytest.mark.parametrize(
    "options",
    [*({"scheme": name} for name in SCHEMES), {"solver": "rzf"}, {"bundle": 2}, {"power_per_antenna": 2.5}],
    ids=str,
)
def test_gains_line_up_and_the_rates_still_hold(options):
    design = grs.optimize(DEMAND, H, power=7.0, no=0.1, **options)
    assert_lined_up(design, H)
    assert_achievable(design, H)


def test_an_estimate_stands_in_for_the_channel_and_with_statistics_the_beams_do():
    options = {"power": 7.0, "no": 0.1, "scheme": "noma", "num_starts": 1}
    assert_lined_up(grs.optimize(DEMAND, H, error_variance=0.05, **options), H)
    assert_lined_up(grs.optimize_ergodic(DEMAND, one_ring(3, [0, 40], 10), num_subcarriers=7, **options))


def test_given_beams_keep_their_phases():
    w = rayleigh(1, 2, 7, 3)
    np.testing.assert_array_equal(grs.evaluate(DEMAND, H, w, no=0.1, layers=[(1,), (2,)]).w[:2], w)


def test_a_gap_and_a_residue_do_not_break_the_line():
    w = np.array([0, 1j, 0, -1e-4, -2, 1])[None, :, None]
    smooth = with_smooth_phases(w, np.ones((1, 6, 1)), 1)
    np.testing.assert_allclose(smooth, 1j * abs(w), atol=1e-12)
