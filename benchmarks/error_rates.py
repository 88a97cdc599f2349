"""The link with a fixed payload: its distance from the outage, and whether any scheme has a floor."""

import numpy as np
from scipy.optimize import brentq
from scipy.stats import gamma
from sionna.phy.ofdm import ResourceGrid

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.fading import draw_channels, one_ring
from grs_sionna.splitting.schemes import SCHEMES

RATE, WIDTH = 1.5, 24
GRID = ResourceGrid(14, WIDTH, 30e3)


def one_user() -> None:
    """On flat fading the error rate is the mean, over the gain, of that on a channel without fading."""
    link = phy.FixedRateLink(grs.Demand({1: ["a"]}), np.ones((1, WIDTH, 1)), GRID, rate=RATE)
    excess = 10 ** (np.arange(0, 5.01, 0.25) / 10)
    errors = np.array([link.run(1 / (2**RATE - 1) / one, 40).bler for one in excess])
    edges = np.concatenate([[0], np.sqrt(excess[1:] * excess[:-1]), [np.inf]])
    for antennas in (1, 4):
        fading = gamma(antennas)
        for level in (0.1, 0.01):

            def over(db: float, fading: gamma = fading, level: float = level) -> float:
                return float(
                    np.diff(fading.cdf(edges * fading.ppf(level) / 10 ** (db / 10))) @ errors - level
                )

            print(
                f"{antennas} antennas, error rate {level}: {brentq(over, -5, 10):.1f} dB right of the outage"
            )


def schemes(num_slots: int = 100, repeats: int = 10) -> None:
    """Three units on the same channels. The high SNR gets more slots, to show a floor."""
    demand = grs.Demand({1: ["a", "x"], 2: ["b", "x"]})
    covariance = one_ring(4, [0, 15], 10, gain_db=[0, -5])
    h = draw_channels(covariance, WIDTH, rng=0, num_slots=num_slots * repeats, delay_spread=3e-7)
    for scheme in SCHEMES:
        found = []
        for snr_db, count in ((10, num_slots), (15, num_slots), (40, len(h))):
            link = phy.FixedRateLink(demand, h[:count], GRID, rate=1.0, scheme=scheme, decoding="sic")
            report = link.run(10 ** (-snr_db / 10), count, rng=np.random.default_rng(0))
            found.append(f"{report.bler:.4f} of {3 * count} at {snr_db} dB")
        print(f"{scheme}: {', '.join(found)}", flush=True)


def main() -> None:
    one_user()
    schemes()


if __name__ == "__main__":
    main()
