import json
from functools import partial
from importlib.resources import files

import numpy as np
import pytest
from scipy.special import ndtr

from grs_sionna.coding import ldpc
from grs_sionna.coding.block_code import CRC_BITS, MIN_PAYLOAD
from grs_sionna.link.adaptation import calibration
from scripts import calibrate_link

pytestmark = pytest.mark.slow

STORED = json.loads(files("grs_sionna.link.adaptation").joinpath("calibration.json").read_text())


def test_the_stored_calibration_predicts_the_failures_of_new_blocks():
    assert STORED["iterations"] == ldpc.NUM_ITERATIONS
    choose_rate = partial(calibrate_link.aimed_rate, calibration.coefficients())
    rows = calibrate_link.simulate(600, np.random.default_rng(calibrate_link.SEED + 1), choose_rate)
    p, failed = ndtr(calibrate_link.scorer(rows)[0](calibration.coefficients())), rows[:, 4]
    assert failed.sum() == pytest.approx(p.sum(), abs=3 * np.sqrt(p @ (1 - p)))
    assert failed[p < 0.03].mean() <= 0.025


@pytest.mark.parametrize("uneven", [(0.0, 0.0), (0.2, 0.3), (0.8, -0.4)])
def test_the_threshold_stays_under_the_mutual_information_and_grows_with_it(uneven):
    information = np.linspace(0.01, 1, 100)[:, None, None]
    threshold = np.vectorize(
        partial(calibration.threshold, calibration.coefficients(), uneven=calibration.Unevenness(*uneven))
    )
    lengths = np.geomspace(45, 1e5, 20)[:, None]
    limit, _ = threshold(information, lengths, np.arange(2.0, 11, 2))
    holds_a_block = (limit * lengths >= MIN_PAYLOAD + CRC_BITS) & (limit <= 0.95)
    assert (limit < information)[holds_a_block].all()
    assert (np.diff(limit, axis=0) > 0)[holds_a_block[:-1]].all()
