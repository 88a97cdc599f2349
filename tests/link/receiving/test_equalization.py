"""The MMSE equaliser against plain inverses, and what link adaptation predicts of it."""

import numpy as np
import pytest

from grs_sionna.link.adaptation.prediction import PilotErrors, predict, predict_streams
from grs_sionna.link.receiving.equalization import successive
from tests.phy.common import gaussian


@pytest.mark.parametrize("snr_db", [-60, 10, 90])
@pytest.mark.parametrize("size", [2, 3, 8])
def test_each_stream_has_the_sinr_of_a_plain_inverse(size, snr_db):
    rng, order = np.random.default_rng(size), [[3, 4], [0], [1, 5]]
    gain, floor = gaussian(rng, size, 7, 5) * 10 ** (snr_db / 20), rng.uniform(0.5, 2, (size, 5))
    left = list(range(7))
    for streams, equalizer in zip(order, successive(gain, floor, order), strict=True):
        for n, place in np.ndindex(5, len(streams)):
            own, others = gain[:, streams[place], n], gain[:, [s for s in left if s != streams[place]], n]
            sinr = own.conj() @ np.linalg.solve(np.diag(floor[:, n]) + others @ others.conj().T, own)
            assert equalizer.sinr[place, n] == pytest.approx(sinr.real, rel=1e-4)
        left = [s for s in left if s not in streams]


def test_a_stream_that_does_not_arrive_has_no_information():
    gain = gaussian(np.random.default_rng(0), 2, 1, 2, 24) * np.array([1, 0])[:, None]
    for errors in (None, [PilotErrors(np.zeros(2), np.ones(2))] * 2):
        first, second = predict_streams(gain, np.ones((2, 24), bool), [[0, 1]], errors)
        np.testing.assert_allclose(first[0], np.log2(1 + (np.abs(gain[:, 0, 0]) ** 2).sum(axis=0)))
        assert not second.any()


def test_with_one_antenna_the_prediction_for_estimates_is_the_scalar_one():
    gain = gaussian(np.random.default_rng(1), 20, 3, 24) * np.array([9, 3, 0.5])[:, None]
    active, errors = np.ones((3, 24), bool), PilotErrors(np.array([0.3, 0.2, 0.4]), np.full(3, 4.0))
    np.testing.assert_allclose(
        predict_streams(gain[None], active, [[0], [1]], [errors]), predict(gain, active, [0, 1], errors)
    )
