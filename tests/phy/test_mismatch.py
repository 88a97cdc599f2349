"""What may be misread is warned of, and right use is not."""

from functools import partial

import numpy as np
import pytest
from sionna.phy.channel import GenerateOFDMChannel, GenerateTimeChannel
from sionna.phy.ofdm import ResourceGrid

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.fading import draw_channels, iid, one_ring
from grs_sionna.phy._backend import to_numpy
from tests.phy.common import three_layers

pytestmark = pytest.mark.filterwarnings("error::UserWarning:grs_sionna", "error::UserWarning:tests")

DEMAND, GRID = grs.Demand({1: [1], 2: [2]}), ResourceGrid(14, 24, 30e3)
H = draw_channels(iid(4, 2), 24, rng=0, num_slots=4)
OPTIONS = {"power": 24.0, "no": 0.01, "scheme": "noma"}
NO = np.array([1.0, 0.001])


def test_noise_that_fits_the_batch_and_the_users_keeps_its_reading_with_a_warning():
    loading, h = three_layers()
    calls = [
        lambda no: phy.AdaptiveLink(DEMAND, H[0], GRID, scheme="noma").run(no, 2).rate,
        lambda no: phy.Link(loading, h).run(no, 2).bler,
        lambda no: [design.objective for design in grs.optimize_batch(DEMAND, H[:2], power=24.0, no=no)],
    ]
    for call in calls:
        with pytest.warns(UserWarning, match="for the batch or for the users.*one for each user"):
            found = call(NO)
        np.testing.assert_array_equal(found, call(NO[None]))
        call(np.full(2, 0.1))


def test_the_receiving_blocks_read_such_noise_as_one_for_each_slot():
    loading = phy.adapt(grs.optimize(DEMAND, H[0], bundle=12, **OPTIONS), H[0], standard="nr", pilots=True)
    grid = phy.resource_grid(loading, pilots=True)
    y = np.ones((2, 2, 1, grid.num_ofdm_symbols, 24), np.complex64)
    h_hat, err_var = phy.DMRSEstimator(loading, grid)(y, NO[:, None])
    for block, inputs in ((phy.DMRSEstimator, [y]), (phy.SICReceiver, [y, h_hat, err_var])):
        with pytest.warns(UserWarning, match="one for each batch item"):
            block(loading, grid)(*inputs, NO)


@pytest.mark.parametrize("delay_spread", [None, 3e-6])
@pytest.mark.slow
def test_the_energy_that_a_time_channel_cuts_off_is_named(delay_spread):
    grid = ResourceGrid(14, 72, 30e3)
    model = phy.CorrelatedRayleigh(iid(2, 1), grid, delay_spread)
    with pytest.warns(UserWarning, match="delay_spread") as caught:
        taps = to_numpy(GenerateTimeChannel(model, grid.bandwidth, 1, -6, 13)(300))
    lost = float(str(caught[0].message).split("%")[0].split()[-1]) / 100
    assert (abs(taps) ** 2).sum(axis=-1).mean() == pytest.approx(1 - lost, abs=0.05)
    GenerateOFDMChannel(model, grid)(1)


def test_short_paths_and_the_links_own_time_domain_lose_nothing():
    GenerateTimeChannel(phy.CorrelatedRayleigh(iid(2, 1), GRID, 1e-7), GRID.bandwidth, 1, -6, 9)(1)
    loading, _ = three_layers()
    model = phy.CorrelatedRayleigh(iid(2, 2), phy.resource_grid(loading))
    phy.Link(loading, model, beams=lambda _: loading.w, time_domain=True).run(0.1)


def test_beams_for_one_channel_are_warned_of_on_others():
    loadings = [phy.adapt(grs.optimize(DEMAND, h, **OPTIONS), h) for h in H]
    model = phy.CorrelatedRayleigh(iid(4, 2), GRID)
    for loading, channel in ((loadings[0], model), (loadings[0], H[1]), (loadings, H[::-1])):
        with pytest.warns(UserWarning, match="made for another channel"):
            assert phy.Link(loading, channel).run(1e-4, 4).bler > 0.9
    phy.Link(loadings[0], H[0]).run(10.0, 4)
    phy.Link(loadings, H).run(0.01, 4)
    phy.Link(loadings[0], model, beams=lambda h: h.conj()).run(0.01, 4)


def test_too_high_a_rate_on_the_own_channel_is_not_blamed_on_the_beams():
    design = grs.optimize(DEMAND, H[0], **OPTIONS | {"solver": "mrt", "no": 10.0})
    assert phy.Link(phy.Loading.fixed(design, 10, 0.9), H[0]).run(1e-6).bler == 1


def test_designs_from_statistics_and_estimates_pass_in_silence():
    covariance = one_ring(4, [0, 30], 10)
    draws = draw_channels(covariance, 24, rng=1, num_slots=64)
    loading = phy.adapt(grs.optimize_ergodic(DEMAND, covariance, num_subcarriers=24, **OPTIONS), draws)
    for batch_size in (1, 8):
        phy.Link(loading, phy.CorrelatedRayleigh(covariance, GRID)).run(0.01, batch_size)
    possible = H[0] + draw_channels(0.1 * iid(4, 2), 24, rng=2, num_slots=33)
    design = grs.optimize(DEMAND, H[0], error_variance=0.1, num_starts=1, **OPTIONS)
    phy.Link(phy.adapt(design, possible[1:]), possible[0]).run(0.01)


def test_a_channel_that_moves_within_the_slot_needs_mobility():
    start, other = (phy.to_h_freq(h, GRID) for h in H[:2])
    time = np.linspace(0, 1, 14)[:, None]
    link = partial(phy.AdaptiveLink, DEMAND, resource_grid=GRID, scheme="noma")
    with pytest.warns(UserWarning, match="without mobility"):
        assert link(start + 0.5 * time * other).run(0.01).bler > 0.4
    assert link(start + 0.01 * time * other).run(0.01).bler == 0
    assert link(start * np.exp(1j * time)).run(0.01).bler == 0
