"""Generated rows against the whole joint region."""

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna.optimizer.models.rate_model import full_power
from grs_sionna.optimizer.models.sample_average import SampleAverage
from grs_sionna.optimizer.solver import rows
from grs_sionna.splitting.allocation import RateProgram
from grs_sionna.splitting.region import joint_region, orders_by
from grs_sionna.splitting.schemes import general
from tests.plain import assert_consistent, rayleigh, unicast_requests


@pytest.mark.parametrize("scanned", [0, rows.SCANNED])
@pytest.mark.parametrize("seed", range(4))
def test_generated_rows_give_the_whole_regions_optimum(monkeypatch, seed, scanned):
    monkeypatch.setattr(rows, "SCANNED", scanned)
    splitting = general(grs.Demand(unicast_requests(4), {1: 2, 2: 1.5}))
    model = SampleAverage(10 * rayleigh(seed, 1, 4, 3, 3), gap=1.0 + seed % 2)
    rng, decodes = np.random.default_rng(seed), splitting.decodes
    w = full_power(rng.standard_normal((15, 2, 3, 3)) * (3.0 ** decodes.sum(axis=0))[:, None, None, None])
    program, whole = (
        RateProgram.named(splitting, ("weighted-sum", "max-min")[seed // 2]),
        joint_region(decodes),
    )
    working = rows.Rows(model, decodes, orders_by(decodes), joint=True)
    expected = program.allocate(whole.signal, model.on(whole).values(w)).value
    assert working.allocate(program, w).value == pytest.approx(expected, rel=1e-6)
    assert len(working.region) < len(whole) / 3


def test_five_users_meet_all_327675_rows():
    h = rayleigh(0, 5, 2, 3)
    design = grs.optimize(grs.Demand(unicast_requests(5)), h, power=2, no=0.01, num_starts=1)
    assert_consistent(design)
    subsets = (np.arange(1, 2**16)[:, None] >> np.arange(16)) & 1
    for user, channel in enumerate(h, start=1):
        own = np.array([user in layer for layer in design.layers])
        heard = np.abs((design.w * channel).sum(axis=2)) ** 2
        bounds = np.log2(1 + subsets @ heard[own] / (0.01 + heard[~own].sum(axis=0))).mean(axis=1)
        assert (subsets @ design.layer_rates[own] <= bounds + 1e-8).all()
