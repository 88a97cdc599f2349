"""A fixed payload over fading."""

import numpy as np
import pytest
from scipy.stats import gamma
from sionna.phy import config
from sionna.phy.ofdm import ResourceGrid
from sionna.phy.utils import PlotBER, sim_ber

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.fading import draw_channels, iid, one_ring
from grs_sionna.phy._backend import to_numpy
from grs_sionna.splitting.schemes import SCHEMES

GRID = ResourceGrid(14, 24, 30e3)
DEMAND = grs.Demand({1: ["a", "x"], 2: ["b", "x"]})
RATES = {1: 1.0, 2: 0.5, (1, 2): 0.25}
COVARIANCE = one_ring(4, [0, 15], 10, gain_db=[0, -5])
H = draw_channels(COVARIANCE, 24, rng=0, num_slots=3, delay_spread=1e-7)
NR = {"standard": "nr", "pilots": True, "bundle": 12}


@pytest.mark.slow
@pytest.mark.parametrize(("error_rate", "antennas"), [(0.1, 1), (0.01, 2)])
def test_one_user_lies_within_3_db_of_the_closed_form_outage(error_rate, antennas):
    """The slots stand for equal shares of the weakest channels, so that few of them serve."""
    rate, weakest, fading = 1.5, 4 * error_rate, gamma(antennas)
    gains = fading.ppf(weakest * (np.arange(32) + 0.5) / 32)
    h = np.sqrt(gains / antennas)[:, None, None, None] * np.ones((1, 24, antennas))
    link = phy.FixedRateLink(grs.Demand({1: ["a"]}), h, GRID, rate=rate)
    no = fading.ppf(error_rate) / (2**rate - 1)
    assert weakest * link.run(no / 2, 32).bler <= error_rate < weakest * link.run(no, 32).bler


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, NR, {"pilots": True}], ids=["known", "nr", "pilots"])
@pytest.mark.parametrize("scheme", [name for name in SCHEMES if name != "ofdma"])
def test_every_scheme_sends_the_same_payload_whatever_the_snr(scheme, options):
    link = phy.FixedRateLink(DEMAND, H[0], GRID, rate=RATES, scheme=scheme, num_starts=1, **options)
    assert list(link.payloads.values()) == [336, 168, 84]
    for snr_db, bler in ((-5, 1), (25, 0)):
        report = link.run(10 ** (-snr_db / 10), rng=np.random.default_rng(0))
        assert report.items[0].loading.payloads.sum(axis=0).tolist() == [336, 168, 84]
        assert report.bler == bler


@pytest.mark.slow
def test_with_an_estimate_the_margin_keeps_losses_rare():
    config.seed = 1
    channel = phy.CorrelatedRayleigh(iid(4, 2), grid := ResourceGrid(14, 12, 30e3))
    demand = grs.Demand({1: ["a"], 2: ["b"]})
    link = phy.FixedRateLink(demand, channel, grid, 1.5, scheme="noma", error_variance=0.1, num_starts=1)
    assert link.run(0.01, 8).bler == 0 < link.run(0.5, 4).bler


@pytest.mark.slow
def test_sim_ber_counts_the_payloads_that_the_report_counts():
    link = phy.FixedRateLink(DEMAND, H, GRID, rate=RATES, scheme="noma")
    ebno_dbs, options = np.array([-6.0, 2.0, 20.0]), {"batch_size": 3, "max_mc_iter": 1, "verbose": False}
    config.seed = 2
    ber, bler = map(to_numpy, sim_ber(link, ebno_dbs, early_stop=False, **options))
    config.seed = 2
    assert bler == pytest.approx([link.run(no, 3).bler for no in link.ebnodb2no(ebno_dbs)])
    assert bler[0] == 1 > ber[0] > 0.1 > bler[2] == ber[2] == 0
    assert link.ebnodb2no(10.0) == pytest.approx(1 / (10 * 1.75))
    plot = PlotBER()
    plot.simulate(link, ebno_dbs[:1], add_bler=True, show_fig=False, **options)
    assert len(plot.ber) == 2


def test_a_payload_that_cannot_be_sent_is_lost():
    b, b_hat = map(to_numpy, phy.FixedRateLink(DEMAND, H[0], GRID, rate=12, scheme="noma")(2, 60.0))
    assert b.shape == (2, 3, 12 * 14 * 24)
    assert (b != b_hat).mean(axis=2) == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"rate": 0}, "rate must be"),
        ({"rate": {1: 1.0, 2: 1.0}}, r"not for \(1,2\)"),
        ({"rate": {3: 1.0}}, "rate names 3"),
        ({"demand": grs.Demand(DEMAND.requests, min_rates={1: 1})}, "cannot go with min_rates"),
        ({"objective": "weighted-sum"}, "objective must be 'max-min'"),
        ({"fairness": "long-term"}, "fairness must be 'slot'"),
        ({"max_transmissions": 2}, "max_transmissions would change the payload"),
        ({"standard": "nr", "mcs": 3}, "mcs would change the payload"),
    ],
)
def test_what_contradicts_a_fixed_payload_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        phy.FixedRateLink(**{"demand": DEMAND, "channel": H, "resource_grid": GRID, "rate": 1.0} | changes)
