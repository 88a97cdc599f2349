"""Every setting reaches the computation: a change of its value changes a study's results."""

import pytest

import grs_sionna as grs
from grs_sionna.study.scenario.tables.link_section import LinkTable
from grs_sionna.study.scenario.tables.mobility_section import MobilitySettings
from grs_sionna.study.scenario.tables.sections import Optimizer

START = {
    "slots": 2,
    "schemes": ["grs"],
    "sweep": {},
    "requests": {"1": [1, 3], "2": [2, 3]},
    "weights": {},
    "system.antennas": 2,
    "system.subcarriers": 12,
    "system.snr_db": 15,
    "channel.azimuth_deg": [0, 10],
    "channel.delay_spread_s": 1e-6,
}
LOSSY = {"link.target_bler": 0.4, "slots": 8, "system.snr_db": 8}
NR = {"link.standard": "nr", "optimizer.bundle": 12}
PREFIX = {"link.cyclic_prefix": 1}
ESTIMATE = {"optimizer.error_variance": 0.1}
MOVING = {"mobility.speed_m_s": 5.0, "mobility.csi_delay_s": 1e-3}
THREE_USERS = {"requests": {"1": [1], "2": [2], "3": [3]}, "channel.azimuth_deg": [0, 5, 10]}
FAIR = THREE_USERS | {"optimizer.objective": "max-min"}

# Key -> a value, and the other settings under which it matters.
CHANGES = {
    "link.receiver": ("joint", LOSSY | {"channel.azimuth_deg": [0, 0], "system.antennas": 4, "slots": 16}),
    "link.target_bler": (0.3, {}),
    "link.symbols": (7, {}),
    "link.fading_slots": (2, {"optimizer.csi": "statistical"}),
    "link.guard_carriers": ([2, 2], PREFIX),
    "link.dc_null": (True, PREFIX),
    "link.pilots": (True, {}),
    "link.cyclic_prefix": (4, {}),
    "link.time_domain": (True, PREFIX | {"channel.delay_spread_s": 5e-6}),
    "link.standard": ("nr", {}),
    "link.mcs_table": (1, NR | {"system.snr_db": 35}),
    "link.mcs": (0, NR),
    "link.rate": (0.5, {"optimizer.objective": "max-min"}),
    "link.dmrs_positions": (3, NR | {"link.pilots": True}),
    "link.max_transmissions": (3, LOSSY | {"link.outer_loop": True}),
    "link.outer_loop": (True, LOSSY),
    "link.stop_after_errors": (1, NR | {"link.mcs": 27, "slots": 40}),
    "optimizer.csi": ("statistical", {}),
    "optimizer.error_variance": (0.1, {}),
    "optimizer.error_exponent": (0.5, ESTIMATE),
    "optimizer.objective": ("proportional-fair", {}),
    "optimizer.fairness": ("long-term", FAIR),
    "optimizer.decoding": ("sic", FAIR),
    "optimizer.solver": ("rzf", {}),
    "optimizer.bundle": (6, {}),
    "optimizer.layers": ([[1, 3]], FAIR),
    "optimizer.max_layers": (3, FAIR),
    "optimizer.clusters": ([[1, 3], [2]], FAIR | {"schemes": ["noma-clustered"]}),
    "optimizer.num_starts": (9, FAIR),
    "optimizer.num_samples": (8, ESTIMATE),
    "optimizer.tolerance": (0.2, {}),
    "mobility.speed_m_s": (1.0, MOVING),
    "mobility.csi_delay_s": (3e-3, MOVING),
    "mobility.slots_per_drop": (1, MOVING),
    "mobility.carrier_frequency_hz": (1e9, MOVING),
    "scheduler.slots_per_drop": (2, FAIR | {"optimizer.fairness": "long-term", "slots": 4}),
    "system.power_per_antenna": ([0.2, 0.8], {}),
    "system.rx_antennas": (2, {}),
    "optimizer.streams": (1, {"system.rx_antennas": 2, "channel.spread_deg": 60}),
    "channel.rx_correlation": (0.9, {"system.rx_antennas": 2}),
}


def test_no_key_is_left_out():
    tables = {"link": LinkTable, "optimizer": Optimizer, "mobility": MobilitySettings}
    keys = {f"{name}.{key}" for name, table in tables.items() for key in table.model_fields}
    assert keys - CHANGES.keys() == {"link.precision"}  # Rounding decides no block.


@pytest.mark.slow
@pytest.mark.parametrize("key", CHANGES)
def test_a_key_changes_the_results(key, tmp_path, no_plots):
    value, context = CHANGES[key]
    settings = START | ({"link": {}} if key.startswith("link") else {}) | context
    [before] = grs.run_study("starter", tmp_path / "before", overrides=settings)
    [after] = grs.run_study("starter", tmp_path / "after", overrides=settings | {key: value})
    assert before["failed"] == after["failed"] == 0
    measured = ("slots", "objective", "throughput")
    assert [before.get(column) for column in measured] != [after.get(column) for column in measured]
