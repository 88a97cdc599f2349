"""A study and `AdaptiveLink`, given the same channels and seeds, deliver the same bits."""

from functools import partial

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.fading import draw_channels, one_ring
from grs_sionna.link.seeds import derived_seed
from grs_sionna.study.running import tasks
from grs_sionna.study.scenario.reader import load_study
from tests.phy.common import band

pytestmark = pytest.mark.slow

SLOTS, SLOT_S = 5, 14 / 30e3
COVARIANCE = one_ring(2, [10, 30], 10)
ESTIMATE = {"error_variance": 0.5, "error_exponent": 0.6}
MOVING = {"speed_m_s": 4, "csi_delay_s": 2 * SLOT_S, "slots_per_drop": 3}
HARQ = {"max_transmissions": 3, "target_bler": 0.4}
NR = {"standard": "nr", "pilots": True}


@pytest.mark.parametrize(
    ("is_recorded", "link", "optimizer", "mobility"),
    [
        (True, {}, {}, None),
        (True, {"pilots": True, "receiver": "joint"}, ESTIMATE, None),
        (True, {}, {}, MOVING),
        (False, {"pilots": True}, ESTIMATE, MOVING),
        (True, HARQ, {"objective": "max-min"}, None),
        (True, HARQ | NR, ESTIMATE | {"bundle": 12}, MOVING),
    ],
    ids=["known", "estimate", "mobility", "moving in the slot", "HARQ", "all under NR"],
)
def test_they_deliver_the_same_bits(scenario, tmp_path, monkeypatch, is_recorded, link, optimizer, mobility):
    grid, recording = band(14, 24, 30e3), draw_channels(COVARIANCE, 24, rng=1, num_slots=7, delay_spread=1e-7)
    recording = recording if mobility else recording[:SLOTS]
    np.save(tmp_path / "h.npy", recording)
    changes = {"slots": SLOTS, "schemes": ["1l-rs"], "system.subcarriers": 24, "system.snr_db": 20}
    changes |= {"link": link, "optimizer": optimizer, "mobility": mobility}
    changes |= {"channel": {"model": "file", "path": "h.npy"}} if is_recorded else {}
    point = load_study(scenario, changes).first

    in_study, of = [], tasks.LinkRecord.of
    monkeypatch.setattr(tasks.LinkRecord, "of", lambda item, *rest: in_study.append(item) or of(item, *rest))
    tasks.perform(tasks.Task(0, point, (0,), tuple(range(SLOTS))).self_contained())

    channel = recording if is_recorded else phy.CorrelatedRayleigh(COVARIANCE, grid)
    options = link | optimizer | {"scheme": "1l-rs", "mobility": mobility and grs.Mobility(**mobility)}
    block = phy.AdaptiveLink(point.demand, channel, grid, **options)
    monkeypatch.setattr(block, "_seeds", lambda *_: partial(derived_seed, point.seed))
    items = block.run(point.system.no, SLOTS).items

    assert sum(item.goodput for item in items) > 0
    assert link.get("max_transmissions", 1) == 1 or any(item.report.bler for item in items)
    for ours, theirs in zip(items, in_study, strict=True):
        assert (ours.report, ours.goodput, ours.data_share) == (
            theirs.report,
            theirs.goodput,
            theirs.data_share,
        )
        np.testing.assert_array_equal(ours.b, theirs.b)
        np.testing.assert_array_equal(ours.b_hat, theirs.b_hat)
