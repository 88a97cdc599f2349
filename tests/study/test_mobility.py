"""Drops in a study, and the stop after enough errors."""

import pickle
import tracemalloc
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import j0

from grs_sionna import Demand, optimize, run_study
from grs_sionna.coding.blocks import Blocks
from grs_sionna.fading import draw_channels, one_ring
from grs_sionna.link.slot import at_start
from grs_sionna.optimizer.designer import Designer
from grs_sionna.study import runner
from grs_sionna.study.results.drop_means import DropMeans
from grs_sionna.study.running import slot_channels, tasks
from grs_sionna.study.scenario.reader import load_study
from tests.study.samples import link_record, table

pytestmark = pytest.mark.usefixtures("no_plots")

MOVING = {"mobility": {"speed_m_s": 10, "csi_delay_s": 2e-3, "slots_per_drop": 3}, "keep": ["slots"]}
QUICK = {"schemes": [], "curves": [{"scheme": "noma", "solver": "mrt", "num_samples": 4}]}
FILE = {"channel": {"model": "file", "path": "h.npy"}}
SLOT_S = 14 / 30e3
NR = {"link.standard": "nr", "system.subcarriers": 12}


def jakes(speed, ages_s, carrier=3.5e9):
    return j0(2 * np.pi * speed * carrier / 299_792_458 * np.asarray(ages_s))


@pytest.fixture
def recording(tmp_path):
    h = draw_channels(one_ring(2, [10, 50], 20), 4, rng=0, num_slots=8)
    np.save(tmp_path / "h.npy", h)
    return h


@pytest.fixture
def sent(made_up_link):
    """The places in their drops of the slots sent. A result depends on all that its drop has sent."""
    places = []

    def remembering(design, rng, drop):
        places.append(drop.slot)
        drop.state = (drop.state if drop.slot else 0.0) + design.objective
        seed = rng.bit_generator.seed_seq.entropy
        return link_record(design, drop.state, design.rates, Blocks(2, int(seed % 3 == 0)))

    made_up_link(remembering)
    return places


@pytest.fixture
def no_solver(monkeypatch):
    """One design serves all slots, with an objective that tells what the transmitter knew."""
    design = optimize(Demand({1: [1, 3], 2: [2, 3]}), np.ones((2, 4, 2)), power=4, no=0.1, scheme="noma")
    monkeypatch.setattr(
        Designer, "design", lambda self: replace(design, objective=np.abs(self.csit.draws).sum())
    )


@contextmanager
def backwards(jobs):
    """Workers that take all tasks at once, and finish the last first."""
    yield lambda function, given: map(function, pickle.loads(pickle.dumps(list(given)))[::-1])


def test_the_estimate_ages_and_its_own_error_comes_on_top(scenario):
    changes = {"system.subcarriers": 6000, "mobility.speed_m_s": [0, 10], "optimizer.error_variance": 0.2}
    point = load_study(scenario, MOVING | QUICK | changes | {"link": {}}).first
    task = tasks.Task(0, point, (0,), (4,))
    h = task.true_channel(4)
    known = task.slot_csit(point.all_curves[0], 4, h)
    rho = np.array([1, jakes(10, 2e-3 + np.arange(14) / 30e3).mean()])
    expected = (1 - 0.8 * rho**2)[:, None, None] * one_ring(2, [10, 30], 10)
    np.testing.assert_allclose(known.error @ known.error.conj().swapaxes(1, 2), expected)
    error = (h[0, ..., 0, :] - known.h[:, None]).reshape(2, -1, 2)
    np.testing.assert_allclose(error.swapaxes(1, 2) @ error.conj() / error.shape[1], expected, atol=0.04)


def test_speed_zero_is_exact_knowledge_of_a_channel_that_holds_for_the_drop(scenario, tmp_path, calls, sent):
    run_study(
        scenario, tmp_path / "a", overrides=MOVING | QUICK | {"slots": 4, "link": {}, "mobility.speed_m_s": 0}
    )
    assert not any("error_variance" in call for call in calls)
    assert all(np.array_equal(call["h"], at_start(call["slot"].h)) for call in calls)
    assert [np.array_equal(call["slot"].csit.draws, calls[0]["h"][None]) for call in calls] == [
        True,
        True,
        True,
        False,
    ]


@pytest.mark.slow
def test_rates_fall_with_speed_and_delay_and_intervals_are_over_drops(scenario, tmp_path):
    sweep = {"sweep.mobility.speed_m_s": [0, 20], "sweep.mobility.csi_delay_s": [0, 2e-3]}
    changes = {"slots": 6, "schemes": ["bound"], "curves": [{"scheme": "noma", "solver": "zf"}]}
    changes |= {"channel": {"model": "iid"}, "system.antennas": 4, "optimizer.num_samples": 8}
    rows = run_study(scenario, tmp_path / "a", overrides=MOVING | changes | sweep)
    still, still_late, fast, fast_late = (row["objective"] for row in rows[1::2])
    assert still == pytest.approx(still_late)
    assert fast_late < 0.9 * min(still, fast)
    assert rows[4]["objective"] == pytest.approx(rows[6]["objective"])
    last = [float(row["objective"]) for row in table(tmp_path / "a" / "slots.csv")[-6:]]
    expected = stats.t.ppf(0.975, 1) * stats.sem(np.reshape(last, (2, 3)).mean(axis=1))
    assert rows[-1]["objective_ci95"] == pytest.approx(expected)


def test_drops_of_unequal_length_weigh_by_their_slots():
    drops, means = [[1.0, 4.0, 0.0], [0.0], [2.0, 7.0]], DropMeans()
    for number, drop in enumerate(drops):
        for value in drop:
            means.add(number, {"x": value} if value else {})
    residuals, effective = [sum(drop) - len(drop) * 14 / 6 for drop in drops], 6**2 / (9 + 1 + 4)
    error = np.linalg.norm(residuals) / 6 * np.sqrt(effective / (effective - 1))
    assert means.of("x") == pytest.approx((14 / 6, stats.t.ppf(0.975, effective - 1) * error))


@pytest.mark.parametrize(
    ("changes", "length"),
    [(MOVING, 3), ({"link.outer_loop": True, "keep": ["slots"]}, 20)],
    ids=["moving", "feedback"],
)
@pytest.mark.usefixtures("no_solver")
@pytest.mark.slow
def test_results_depend_on_neither_workers_nor_interruptions(
    scenario, tmp_path, monkeypatch, sent, changes, length
):
    curves = [
        *QUICK["curves"],
        {"scheme": "ofdma", "solver": "mrt"},
        {"scheme": "noma", "csi": "statistical"},
    ]
    changes = QUICK | {"link": {}, "curves": curves, "slots": 2 * length + 1} | changes
    run_study(scenario, tmp_path / "straight", overrides=changes)
    assert set(sent) == set(range(length))
    run_study(scenario, tmp_path / "broken", overrides=changes | {"slots": length + 2})

    true_channel = slot_channels.true_channel
    with monkeypatch.context() as patch:
        patch.setattr(
            slot_channels,
            "true_channel",
            lambda one, slot, **kind: true_channel(one, slot, **kind) if slot != length + 1 else 1 / 0,
        )
        assert run_study(scenario, tmp_path / "broken", overrides=changes)[0]["failed"]
    monkeypatch.setattr(runner, "local_workers", backwards)
    for name in ("broken", "backwards"):
        run_study(scenario, tmp_path / name, overrides=changes)
        for file in ("results.csv", "slots.csv"):
            assert table(tmp_path / name / file) == table(tmp_path / "straight" / file)


@pytest.mark.parametrize(
    ("changes", "length"), [(MOVING, 3), ({"keep": ["slots"]}, 1)], ids=["drops", "slots"]
)
@pytest.mark.usefixtures("no_solver")
@pytest.mark.slow
def test_a_curve_ends_with_the_shortest_run_that_has_the_errors(
    scenario, tmp_path, monkeypatch, sent, changes, length
):
    def run(name, errors):
        sent.clear()
        overrides = QUICK | changes | {"slots": 60, "link": {}, "link.stop_after_errors": errors}
        return run_study(scenario, tmp_path / name, overrides=overrides)[0]

    few = run("a", 2)
    assert few["slots"] <= len(sent) < few["slots"] + 16
    more, whole = run("a", 7), run("a", None)
    errors = np.cumsum([int(row["block_errors"]) for row in table(tmp_path / "a" / "slots.csv")])
    ends = [(np.argmax(errors >= wanted) // length + 1) * length for wanted in (2, 7)]
    assert [few["slots"], more["slots"], whole["slots"]] == [*ends, 60]
    assert (run("a", 2), sent) == (few, [])
    monkeypatch.setattr(runner, "local_workers", backwards)
    assert run("b", 7) == more


def test_a_files_slots_come_in_order_and_travel_with_the_task(scenario, tmp_path, recording, sent, calls):
    changes = MOVING | QUICK | FILE | {"link": {}, "slots": 6, "mobility.csi_delay_s": 2 * SLOT_S}
    task = tasks.Task(0, load_study(scenario, changes).first, (0,), (3, 4, 5)).self_contained()
    seen = []
    silent = {"mine": lambda h: seen.append(h) or np.zeros((3, 4, 2))}
    run_study(scenario, tmp_path / "a", overrides=changes | {"curves": []}, beams=silent)
    np.testing.assert_allclose(seen[1:], jakes(10, 2 * SLOT_S) * recording[:6])
    (tmp_path / "h.npy").unlink()
    calls.clear()
    assert [one.record.status for one in tasks.perform(task)] == ["ok"] * 3
    np.testing.assert_array_equal([at_start(call["slot"].h) for call in calls], recording[5:])


def test_a_task_of_ten_times_the_slots_holds_no_more_channels(scenario, monkeypatch):
    def peak(length):
        changes = {
            "schemes": ["bound"],
            "system.subcarriers": 200,
            "link": {},
            "mobility.slots_per_drop": length,
        }
        task = tasks.Task(0, load_study(scenario, MOVING | changes).first, (0,), tuple(range(length)))
        tracemalloc.start()
        assert {one.record.status for one in tasks.perform(task)} == {"ok"}
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    monkeypatch.setattr(tasks, "capacity_bound", lambda *arguments, **options: 1.0)
    assert peak(200) < 1.1 * peak(20)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["tdl", "cdl", "umi"])
def test_sionnas_models_move_at_each_users_speed_and_the_carrier_of_their_table(scenario, model):
    system = {"antennas": 2, "subcarriers": 4, "power_w": 1, "noise_w": 1e-9}
    channel = {"model": model, "carrier_frequency_hz": 7e9}
    changes = MOVING | QUICK | {"system": system, "channel": channel, "mobility.speed_m_s": [0, 10]}
    point = load_study(
        scenario, changes | {"mobility.csi_delay_s": 4 * SLOT_S, "mobility.slots_per_drop": 5}
    ).first
    task = tasks.Task(0, point, (0,), (0,))
    first, last = task.true_channel(0), task.true_channel(4)
    np.testing.assert_allclose(last[0, 0], first[0, 0])
    assert np.linalg.norm(last[0, 1] - first[0, 1]) > 0.05 * np.linalg.norm(first[0, 1])
    rho = np.array([1, jakes(10, 4 * SLOT_S + np.arange(14) / 30e3, 7e9).mean()])
    np.testing.assert_allclose(
        task.slot_csit(point.all_curves[0], 4, last).h, rho[:, None, None] * at_start(first)
    )


@pytest.mark.slow
def test_bits_cross_a_channel_that_moves_within_the_slot(scenario, tmp_path):
    changes = {"slots": 2, "system.subcarriers": 24, "link.pilots": True, "mobility.speed_m_s": [0, 3]}
    changes |= {"schemes": ["noma"], "curves": [{"scheme": "noma", "csi": "statistical"}], "keep": "channels"}
    rows = run_study(scenario, tmp_path / "a", overrides=MOVING | changes)
    assert [(row["failed"], row["goodput"] > 0) for row in rows] == [(0, True)] * 2
    kept = [np.load(tmp_path / "a" / "channels" / "point-0" / f"{kind}-1.npy") for kind in ("slot", "faded")]
    assert kept[0].shape == (14 + 2 * 3, 2, 24, 2)
    np.testing.assert_array_equal(*kept)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"mobility.speed_m_s": [1, 2, 3]}, "mobility.speed_m_s: needs one entry per user"),
        ({"link": {"time_domain": True, "cyclic_prefix": 4}}, "link.time_domain: needs a channel that holds"),
        ({"optimizer.solver": "cccp"}, "optimizer.solver: .* needs the exact channel"),
        ({"curves": [{"label": "mine", "beams": "w.npy"}]}, "beams: .* cannot follow the old channels"),
        ({"channel": {"model": "cdl"}, "mobility.carrier_frequency_hz": 2e9}, "differs from the channel's"),
        (FILE, "mobility.csi_delay_s: .* multiple of the slot's 0.000466667 s"),
        (FILE | {"mobility.csi_delay_s": 6 * SLOT_S}, "slots: .* the delay takes the first 6"),
        (FILE | {"mobility.csi_delay_s": SLOT_S, "mobility.speed_m_s": 0}, "at speed 0"),
        ({"link.standard": "nr"}, "system.subcarriers: must be a multiple of 12"),
        (NR | {"link.pilots": True}, "link.pilots: .* independent here"),
        (NR | {"link.pilots": True, "channel.delay_spread_s": 1e-7}, "bundle: must be a multiple of 12"),
        (
            {
                "slots": 10**5,
                "mobility.slots_per_drop": 10**5,
                "system.subcarriers": 1000,
                "keep": "channels",
            },
            "use shorter drops",
        ),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(scenario, recording, changes, reason):
    with pytest.raises(ValueError, match=reason):
        load_study(scenario, MOVING | changes)
