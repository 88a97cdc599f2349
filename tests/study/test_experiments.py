"""Users by number, random places and requests, and rate regions, from a scenario to its records."""

import math

import numpy as np
import pytest
from scipy.stats import kstest, uniform

import grs_sionna as grs
from grs_sionna.link.slot import at_start, holding_still
from grs_sionna.study.errors import InputError
from grs_sionna.study.running import slot_channels
from grs_sionna.study.running.tasks import Task, perform
from grs_sionna.study.scenario.reader import load_study
from grs_sionna.study.scenario.schema import Scenario
from tests.study.samples import table, write

TEXT = """\
seed = 5
slots = 4
schemes = ["noma"]

[unicast]
users = 2

[system]
antennas = 2
subcarriers = 2
snr_db = 10

[channel]
model = "one-ring"
azimuth_deg = 20
spread_deg = 10
"""
PLACES = {"channel.azimuth_deg": {"uniform": [-60, 60]}, "channel.gain_db": {"uniform": [-10, 0]}}
ZIPF = {"unicast": None, "zipf": {"users": 3, "files": 3}}
VIEWS = {"unicast": None, "viewports": {"users": 3}}
MOVING = {"mobility": {"speed_m_s": 1, "csi_delay_s": 1e-3, "slots_per_drop": 2}}


@pytest.fixture
def scenario(tmp_path):
    return write(tmp_path, TEXT)


def channel(scenario, slot):
    return at_start(slot_channels.true_channel(scenario, slot, statistical=False))


def records(scenario, curve=0):
    found = [one.record for one in perform(Task(0, scenario, (curve,), tuple(range(scenario.slots))))]
    assert [one.reason for one in found if one.status != "ok"] == []
    return found


def test_unicast_is_a_message_for_each_user(scenario):
    written = load_study(scenario, {"unicast": None, "requests": {1: [1], 2: [2]}}).first
    assert records(load_study(scenario).first) == records(written)


@pytest.mark.parametrize("more", [{}, PLACES, {"channel.gain_db": [0, -3, -6, -9, -12]}])
def test_a_user_keeps_its_channel_as_others_join(scenario, more):
    study = load_study(scenario, {"sweep.unicast.users": [2, 4], "channel.delay_spread_s": 1e-6} | more)
    few, many = (channel(point.scenario, 3) for point in study.points)
    assert len(many) == 4
    np.testing.assert_allclose(few, many[:2], rtol=1e-12)


def test_counted_users_are_the_first_of_a_file(scenario, tmp_path):
    h = np.random.default_rng(0).normal(size=(4, 3, 2, 2)) + 1j
    np.save(tmp_path / "h.npy", h)
    file = {"channel": {"model": "file", "path": "h.npy", "gain_db": [0, 20, 40]}}
    np.testing.assert_allclose(channel(load_study(scenario, file).first, 1), [h[1, 0], 10 * h[1, 1]])
    with pytest.raises(InputError, match=r"= \[4, 2, 2\], but h\.npy"):
        load_study(scenario, {"channel": {"model": "file", "path": "h.npy"}, "unicast.users": 4})


@pytest.mark.slow
def test_angles_and_gains_are_uniform_and_independent_in_the_channels_themselves(scenario):
    # A ring of no width is a plane wave, whose phase step shows its angle. Many subcarriers show the gain.
    one = load_study(scenario, PLACES | {"channel.spread_deg": 0, "system.subcarriers": 500}).first
    h = np.array([channel(one, slot) for slot in range(150)])
    angles = np.rad2deg(np.arcsin(np.angle(h[:, :, 0, 1] / h[:, :, 0, 0]) / np.pi))
    gains = 10 * np.log10(np.mean(np.abs(h) ** 2, axis=(2, 3)))
    assert kstest(angles.ravel(), uniform(-60, 120).cdf).pvalue > 0.01
    assert kstest(gains.ravel(), uniform(-10, 10).cdf).pvalue > 0.01
    assert np.abs(np.corrcoef(np.hstack([angles, gains]).T) - np.eye(4)).max() < 0.25


@pytest.mark.parametrize("more", [{}, MOVING])
def test_an_estimate_has_the_covariance_of_its_own_slot(scenario, more):
    one = load_study(
        scenario, PLACES | more | {"channel.spread_deg": 0, "optimizer.error_variance": 0.5}
    ).first
    steps = []
    for slot in range(4):
        task, h = Task(0, one, (0,), (slot,)), channel(one, slot)
        known, step = task.slot_csit(one.all_curves[0], slot, holding_still(h[None])), h[:, 0, 1] / h[:, 0, 0]
        covariance = known.error @ known.error.conj().swapaxes(1, 2)
        np.testing.assert_allclose(known.h[:, 0, 1] / known.h[:, 0, 0], step, rtol=1e-6)
        np.testing.assert_allclose(covariance[:, 1, 0] / covariance[:, 0, 0], step, rtol=1e-6)
        steps.append(step)
    kept = [np.allclose(steps[slot], steps[slot + 1]) for slot in range(3)]
    assert kept == [bool(more), False, bool(more)]


@pytest.mark.slow
def test_random_viewers_see_each_column_alike_and_keep_to_their_ranges(scenario):
    narrow = {"viewports.field_of_view_deg": [0.01, 0.01], "viewports.tiles": [4, 3]}
    anywhere = load_study(scenario, VIEWS | narrow).first
    seen = [tiles[0] for slot in range(60) for tiles in anywhere.demand_in(slot).requests.values()]
    assert np.bincount(seen)[5:] == pytest.approx([45] * 4, abs=15)
    ranges = {"viewports.yaw_deg.uniform": [1, 179], "viewports.pitch_deg.uniform": [0, 60]}
    upper_right = load_study(scenario, VIEWS | narrow | ranges).first
    seen = [tiles[0] for slot in range(15) for tiles in upper_right.demand_in(slot).requests.values()]
    assert set(seen) == {3, 4, 7, 8}


@pytest.mark.parametrize(("requests", "weigh_by"), [(ZIPF, "users"), (ZIPF, "unit"), (VIEWS, "messages")])
@pytest.mark.slow
def test_each_slot_is_solved_for_its_own_requests(scenario, requests, weigh_by):
    more = {f"{list(requests)[1]}.weigh_by": weigh_by, "schemes": ["noma", "bound"]}
    one = load_study(scenario, requests | PLACES | more).first
    found = records(one)
    assert len({tuple(record.rates) for record in found}) > 1
    for slot, (record, bound) in enumerate(zip(found, records(one, 1), strict=True)):
        plain = grs.Demand(one.demand_in(slot).requests)
        weights = {
            unit: {"unit": 1, "users": len(unit), "messages": len(plain.messages[unit])}[weigh_by]
            for unit in plain.units
        }
        assert record.objective == pytest.approx(
            sum(weights[u] * record.rates[plain.name(u)] for u in weights)
        )
        direct = grs.capacity_bound(grs.Demand(plain.requests, weights), channel(one, slot), power=2, no=0.1)
        assert record.objective <= bound.objective == pytest.approx(direct)


def test_a_function_gets_the_demand_of_its_slot(scenario, tmp_path, no_plots):
    def matched(h, power, demand):
        w = np.array([h[demand.positions(unit)].sum(axis=0).conj() for unit in demand.units])
        return w * math.sqrt(power) / np.linalg.norm(w)

    rows = grs.run_study(scenario, tmp_path / "out", overrides=ZIPF | PLACES, beams={"mine": matched})
    one = load_study(scenario, ZIPF | PLACES).first
    slots = [(one.demand_in(slot), channel(one, slot)) for slot in range(4)]
    direct = [grs.evaluate(d, h, matched(h, 2, d), power=2, no=0.1).objective for d, h in slots]
    assert len({len(demand.units) for demand, _ in slots}) > 1
    assert rows[1]["objective"] == pytest.approx(np.mean(direct))


@pytest.mark.slow
@pytest.mark.parametrize(
    "more",
    [
        {"link": {"pilots": True, "symbols": 4}, "optimizer.error_variance": 0.05},
        {"link": {"standard": "nr", "pilots": True, "max_transmissions": 2}, "optimizer.bundle": 12} | MOVING,
    ],
)
def test_a_random_slot_crosses_the_link_as_if_it_were_written_out(scenario, more):
    band = {"system.subcarriers": 12, "channel.delay_spread_s": 1e-7, "system.snr_db": 20}
    one = load_study(scenario, ZIPF | PLACES | band | more | {"zipf.exponent": 0}).first
    found, drawn = records(one), one.channel_in(2)
    fixed = {"unicast": None, "requests": one.demand_in(2).requests}
    fixed |= {"channel.azimuth_deg": drawn.azimuth_deg, "channel.gain_db": drawn.gain_db}
    slots = (2, 3) if one.has_drops else (2,)
    written = perform(Task(0, load_study(scenario, fixed | band | more).first, (0,), slots))
    assert [found[slot] for slot in slots] == [outcome.record for outcome in written]
    assert found[2].link.goodput > 0
    assert found[1].link.rates.keys() != found[2].link.rates.keys()


@pytest.mark.slow
def test_a_region_matches_a_search_over_the_power_split(scenario, tmp_path, no_plots):
    # One antenna and one subcarrier make a degraded channel, whose capacity region is known.
    sizes = {"system.antennas": 1, "system.subcarriers": 1, "channel.gain_db": [0, -6]}
    changes = sizes | {"region.points": 5, "schemes": ["grs", "bound"]}
    rows = grs.run_study(scenario, tmp_path / "out", overrides=changes)
    rates = [float(row["rate"]) for row in table(tmp_path / "out" / "units.csv")]
    one, share = load_study(scenario, changes).first, np.linspace(0, 1, 20_001)
    assert one.region.units == ("1", "2")
    for step, angle in enumerate([0, 22.5, 45, 67.5, 90]):
        weights, best = np.array([np.cos(np.deg2rad(angle)), np.sin(np.deg2rad(angle))]), []
        for slot in range(4):
            snr = 10 * np.abs(channel(one, slot).ravel()) ** 2
            pairs = np.log2(1 + np.outer(share, snr))
            pairs[:, snr.argmin()] = np.log2(1 + snr.min()) - pairs[:, snr.argmin()]
            best.append(pairs[np.argmax(pairs @ weights)])
        ours, bound = rows[2 * step : 2 * step + 2]
        assert ours["region.angle_deg"] == angle
        assert rates[2 * step : 2 * step + 2] == pytest.approx(np.mean(best, axis=0), abs=0.02)
        assert ours["objective"] <= bound["objective"] + 1e-9
        assert bound["objective"] == pytest.approx(np.mean(best, axis=0) @ weights, rel=1e-4)


def test_a_region_weighs_only_its_units_and_its_points_are_no_setting(scenario):
    shared = {"unicast": None, "requests": {"Ann": [1, 3], "Bo": [2, 3]}, "region.units": ["bo, ann", "Ann"]}
    coarse, fine = (load_study(scenario, shared | {"region.points": n}).points for n in (4, 7))
    one = coarse[1].scenario
    assert one.region.units == ("Ann,Bo", "Ann")
    assert list(one.demand.weights.values()) == pytest.approx([0.5, 0, math.sqrt(0.75)])
    assert one.model_dump() == fine[2].scenario.model_dump()
    chosen = load_study(scenario, shared | {"sweep.region.angle_deg": [40, 50]})
    assert [point.values for point in chosen.points] == [{"region.angle_deg": 40}, {"region.angle_deg": 50}]


@pytest.mark.parametrize("changes", [ZIPF | PLACES, VIEWS | {"viewports.pitch_deg.uniform": [-30, 30]}])
def test_a_stored_scenario_draws_the_same(scenario, changes):
    one = load_study(scenario, changes).first
    stored = Scenario.model_validate_json(one.model_dump_json())
    assert (stored.demand_in(3), stored.channel_in(3)) == (one.demand_in(3), one.channel_in(3))


TRACED = {"model": "ray-traced", "base_station_m": [0, 0, 9], "user_positions_m": [[9, 0, 1], [0, 9, 1]]}
WATTS = {"system.snr_db": None, "system.power_w": 1, "system.noise_w": 1e-13}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"requests": {1: [1]}}, r"not \[requests\] and \[unicast\]"),
        ({"unicast.users": 65}, "unicast.users: should be less than or equal to 64"),
        ({"channel.gain_db": [0, 1], "sweep.unicast.users": [2, 3]}, "gain_db: needs one entry per user, 3"),
        ({"mobility.speed_m_s": [1]}, "speed_m_s: needs one entry per user, 2"),
        ({"channel.gain_db": {"uniform": [0, -10]}}, r"gain_db.uniform: must be \[low, high\]"),
        ({"channel.spread_deg": {"uniform": [0, 200]}}, r"spread_deg.uniform\[2\]: should be less"),
        ({"channel.gain_db": {"unifrom": [0, 1]}}, "did you mean uniform"),
        (PLACES | {"optimizer.csi": "statistical"}, "csi: .* gives each slot other statistics"),
        (ZIPF | {"optimizer.csi": "statistical"}, "csi: .* random requests differ"),
        (ZIPF | {"weights.1": 2}, "weights: needs fixed message units"),
        (VIEWS | {"min_rates.1": 2}, "min_rates: needs fixed message units"),
        (ZIPF | {"region": {}}, "region: needs fixed message units"),
        (ZIPF | {"schemes": "grs", "optimizer.layers": [[1, 2]]}, "layers: cannot follow random requests"),
        (ZIPF | {"curves": [{"label": "w", "beams": "w.npy"}]}, "beams: .* same layers in every slot"),
        (ZIPF | {"zipf.requests_per_user": 4}, "requests_per_user: must be at most the number of files"),
        (
            ZIPF | {"zipf.exponent": 20, "schemes": "grs", "optimizer.max_layers": 2},
            "may have 3 message units",
        ),
        (ZIPF | {"zipf.exponent": 20, "schemes": "grs", "zipf.users": 6}, "may have to decode 32 layers"),
        (VIEWS | {"viewports.directions_deg": {1: [0, 0]}}, "users: is for random directions"),
        ({"region": {}, "unicast.users": 3}, "region.units: must name two different"),
        ({"region.units": [1, "1,2"]}, "region.units: no message goes to exactly these users"),
        ({"region.points": 1}, "region.points: should be greater"),
        ({"sweep.region.points": [3, 5]}, "can be swept"),
        ({"region": {}, "weights.1": 2}, r"weights: cannot go with \[region\]"),
        ({"region": {}, "optimizer.objective": "max-min"}, 'objective: must be "weighted-sum"'),
        ({"system.snr_db": 200}, "snr_db: gives an SNR of 200 dB"),
        ({"system.snr_db": 100, "channel.gain_db": {"uniform": [0, 50]}}, "snr_db: gives an SNR of 150 dB"),
        ({"seed": 16**5000}, "seed: "),
        (WATTS | {"channel": TRACED | {"scene": "munch"}}, "scene: cannot be 'munch'.* munich"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(scenario, changes, message):
    with pytest.raises(InputError, match=message):
        load_study(scenario, changes)


def test_the_snr_of_a_file_counts_its_path_loss(scenario, tmp_path):
    np.save(tmp_path / "h.npy", np.full((4, 2, 2, 2), 1e-9j))
    changes = {"channel": {"model": "file", "path": "h.npy"}, "system.snr_db": 200}
    assert records(load_study(scenario, changes).first)[0].objective == pytest.approx(
        math.log2(201), rel=1e-3
    )
    with pytest.raises(InputError, match="gives an SNR of 150 dB"):
        load_study(scenario, changes | {"channel.gain_db": 130})


def test_an_empty_title_is_no_title(scenario):
    assert load_study(scenario, {"title": ""}).title == "s"
