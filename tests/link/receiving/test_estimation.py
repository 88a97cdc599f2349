import numpy as np
import pytest

from grs_sionna.link.frame.dmrs import Dmrs
from grs_sionna.link.receiving.dmrs_smoothing import estimate
from grs_sionna.link.receiving.estimation import GainEstimate
from tests.phy.common import gaussian


def test_the_noise_that_a_receiver_assumes_is_the_noise_that_it_has():
    """Its own two layers, one that interferes, and two that the beams keep away."""
    rng, active, order = np.random.default_rng(0), np.ones((5, 20_000), dtype=bool), [1, 0]
    gain = np.array([[1], [3], [0.7], [0], [0]]) * gaussian(rng, *active.shape)
    dmrs, x = Dmrs(active, 1, None, is_nr=False), gaussian(rng, *active.shape)
    heard = np.einsum("ln,lpn->pn", gain, dmrs.values) + gaussian(rng, 5, 20_000)
    beams = gaussian(rng, *active.shape, 2)
    [[h_hat]], [[err_var]] = estimate(dmrs, heard[None], np.ones(1), beams, dmrs.data_symbols)
    belief = GainEstimate.of(h_hat, err_var, np.ones(1), active, order)
    rest = (gain * x).sum(axis=0) + gaussian(rng, 20_000)
    for g, assumed in zip(order, belief.successive(order), strict=True):
        rest = rest - belief.gain[g] * x[g]
        assert np.mean(np.abs(rest) ** 2 / assumed) == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(belief.successive(order)[0], belief.disturbance([0, 2, 3, 4]))
