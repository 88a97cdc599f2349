"""A seeded cross of the link's options, with every scheme. `make bench` runs it at length."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
from scipy.stats import binom

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.coding.blocks import Blocks, total
from grs_sionna.fading import draw_channels, iid, one_ring
from grs_sionna.link.adaptation.link_design import load_from_designer
from grs_sionna.link.config import LinkConfig
from grs_sionna.optimizer.csit import slot_csit
from grs_sionna.optimizer.designer import Designer
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.statistical import ChannelSamples, Covariance
from grs_sionna.splitting.objectives import objective_value
from grs_sionna.splitting.schemes import SCHEMES

TARGET_BLER = 0.01
SNRS_DB = (-10, 20, 0, 35, 10, 27)
NUM_DRAWS, FADING_SLOTS = 128, 4
OPTIONS = list(product((False, True), ("exact", "estimate", "statistics")))


@dataclass(frozen=True)
class Case:
    """The first 36 seeds hold every combination of pilots, knowledge and users, and the next 36 again."""

    seed: int
    rx_antennas: int | None = None

    @property
    def pilots(self):
        return OPTIONS[self.seed % 6][0]

    @property
    def knowledge(self):
        return OPTIONS[self.seed % 6][1]

    @property
    def num_users(self):
        return 1 + (self.seed + self.seed // 6) % 6

    @property
    def snr_db(self):
        return SNRS_DB[(self.seed // 6 + 3 * (self.seed // 36) + self.seed // 72) % 6]

    @property
    def num_subcarriers(self):
        """A weak channel needs a wider band to carry the smallest block."""
        return 24 if self.snr_db >= 10 else 72 if self.snr_db >= 0 else 144

    def __str__(self):
        each = f" with {self.rx_antennas} antennas" if self.rx_antennas else ""
        return f"{self.num_users} users{each}, {self.snr_db} dB, {self.knowledge}{', pilots' * self.pilots}"


@dataclass(frozen=True)
class Outcome:
    """A scheme's blocks, and the objective net of pilots of each part of its frames."""

    blocks: Blocks
    throughputs: np.ndarray

    def is_surely_over(self, bler):
        """Whether so many failures would have a chance under 0.1% at this error rate."""
        return bool(binom.sf(self.blocks.failed - 1, self.blocks.sent, bler) < 1e-3)

    def is_surely_behind(self, other):
        """By more than three standard errors of the paired difference, and the target's share besides."""
        lead = other.throughputs - self.throughputs
        error = lead.std(ddof=1) / math.sqrt(len(lead))
        return bool(lead.mean() > 3 * error + TARGET_BLER * other.throughputs.mean())


def run(case, num_frames, num_parts=5):
    """Scheme -> its outcome. All schemes meet the same channels and noise."""
    rng, users = np.random.default_rng([11, case.seed]), range(case.num_users)
    requests = {k: [k, *(["shared"] if k < 2 and case.seed % 2 else [])] for k in users}
    demand = grs.Demand(requests, {unit: rng.uniform(0.5, 2) for unit in grs.Demand(requests).units})
    gain_db = -rng.uniform(0, 10, len(users))
    covariance = one_ring(4, rng.uniform(-40, 40, len(users)), 10, gain_db=gain_db)
    covariance = iid(4, len(users), gain_db=gain_db) if rng.random() < 0.3 else covariance
    delay_spread = rng.choice([None, 1e-7, 3e-6])
    draw = partial(draw_channels, covariance, case.num_subcarriers, rng=rng, delay_spread=delay_spread)
    draw = partial(draw, rx_antennas=case.rx_antennas, rx_correlation=0.4 * (case.seed % 3))
    objective = rng.choice(["weighted-sum", "proportional-fair", "max-min"], p=[0.5, 1 / 6, 1 / 3]).item()
    solver = rng.choice(["fast", "fast", "fast", "rzf"]).item() if case.knowledge != "statistics" else "fast"
    options = {
        "power": case.num_subcarriers,
        "no": 10 ** (-case.snr_db / 10) * (1.0 if case.seed % 4 else rng.uniform(0.5, 1, len(users))),
        "decoding": "sic",
        "objective": objective,
        "solver": solver,
        "tolerance": 1e-2,  # The link must be right on any beams, and rough ones are quicker to find.
    }

    num_slots = FADING_SLOTS if case.knowledge == "statistics" else 1
    if case.knowledge == "statistics":
        draws, truth = draw(num_slots=NUM_DRAWS), draw(num_slots=num_frames * num_slots)
        csit = Covariance(covariance, case.num_subcarriers, lambda: draws)
        if case.rx_antennas:
            csit = ChannelSamples(draws[:32], draw=lambda: draws, rx_antennas=case.rx_antennas)
    else:
        error = 0.05 * (case.knowledge == "estimate")
        h_hat = math.sqrt(1 - error) * draw()
        draws = h_hat + math.sqrt(error) * draw(num_slots=NUM_DRAWS if error else 1)
        csit = slot_csit(h_hat, error * covariance, 8, lambda: draws, case.rx_antennas)
        truth = h_hat + math.sqrt(error) * draw(num_slots=num_frames)

    outcomes, designer, config = {}, None, LinkConfig(target_bler=TARGET_BLER, pilots=case.pilots)
    for scheme in [name for name in SCHEMES if (name, case.knowledge) != ("ofdma", "statistics")]:
        designer = Designer(csit, Request(demand, scheme=scheme, **options), designer)
        loading = load_from_designer(designer, config, num_slots, np.zeros(len(users)))
        blocks, throughputs = [], np.zeros(num_parts)
        for part, h in enumerate(np.split(truth, num_parts) if loading.layers else ()):
            grid = phy.resource_grid(loading, pilots=case.pilots)
            link = phy.Link(loading, h, grid)
            report = link.run(options["no"], num_frames // num_parts, rng=np.random.default_rng(part))
            blocks += report.layer_blocks.values()
            data_share = loading.num_symbols / grid.num_ofdm_symbols
            throughputs[part] = objective_value(demand, report.rates, objective) * data_share
        outcomes[scheme] = Outcome(total(blocks), throughputs)
    return outcomes
