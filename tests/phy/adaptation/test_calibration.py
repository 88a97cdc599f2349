import json
from functools import partial
from importlib.resources import files

import numpy as np
import pytest
from scipy.special import ndtr

from grs_sionna.phy.adaptation import calibration
from grs_sionna.phy.frame import codes
from scripts import calibrate_link

pytestmark = pytest.mark.slow

STORED = json.loads(files("grs_sionna.phy.adaptation").joinpath("calibration.json").read_text())


def test_the_stored_calibration_predicts_the_failures_of_new_blocks():
    assert STORED["iterations"] == codes.NUM_ITERATIONS
    choose_rate = partial(calibrate_link.aimed_rate, np.r_[STORED["gap"], STORED["log_spread"]])
    rows = calibrate_link.simulate(120, np.random.default_rng(calibrate_link.SEED + 1), choose_rate)
    information, n, order, rate, failed = rows.T
    limit, spread = calibration.threshold(information, n, order)
    p = ndtr((rate - limit) / spread)
    assert failed.sum() == pytest.approx(p.sum(), abs=3 * np.sqrt(p @ (1 - p)))
    assert failed[p < 0.03].sum() <= 2


def test_the_threshold_stays_under_the_mutual_information_and_grows_with_it():
    information = np.linspace(0.01, 1, 100)[:, None, None]
    limit, _ = calibration.threshold(information, np.geomspace(45, 1e5, 20)[:, None], np.arange(2.0, 11, 2))
    assert (limit < information).all()
    assert (np.diff(limit, axis=0) > 0).all()
