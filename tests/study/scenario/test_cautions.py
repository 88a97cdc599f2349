import os

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.io import savemat

from grs_sionna.cli import main
from grs_sionna.study.errors import InputError
from grs_sionna.study.running.slot_channels import true_channel
from grs_sionna.study.scenario.beam_files import read_beams
from grs_sionna.study.scenario.cautions import cautions, cautions_after
from grs_sionna.study.scenario.reader import load_study
from grs_sionna.study.scenario.schema import Scenario

H = np.random.default_rng(0).standard_normal((3, 8, 16, 2, 2)) @ [1, 1j]
OWN_ERROR = {"curves": [{"scheme": "noma", "error_variance": 0.1}]}


@pytest.mark.parametrize(
    ("key", "values", "idle_with", "used_with"),
    [
        ("optimizer.error_variance", [0, 0.5], OWN_ERROR | {"schemes": None}, OWN_ERROR),
        ("optimizer.error_exponent", [0, 1], {}, OWN_ERROR),
        ("optimizer.num_samples", [8, 16], {}, OWN_ERROR),
        ("optimizer.max_layers", [3, 4], {"schemes": ["noma", "bound"]}, {}),
        ("link.receiver", ["sic", "joint"], {"schemes": ["bound"]}, {}),
        ("link.mcs_table", [1, 2], {}, {"link.standard": "nr", "system.subcarriers": 12}),
        ("mobility.csi_delay_s", [0, 0.01], {"mobility.speed_m_s": 0}, {"mobility.speed_m_s": 3}),
    ],
)
def test_a_sweep_that_no_curve_feels_is_named(scenario, key, values, idle_with, used_with):
    sweep = {"sweep.system.snr_db": [0, 10], f"sweep.{key}": values}
    [caution] = cautions(load_study(scenario, sweep | idle_with))
    assert caution.startswith(f"the sweep of {key} changes no curve's result")
    assert cautions(load_study(scenario, sweep | used_with)) == []


def test_equal_rows_reveal_any_other_idle_key(scenario):
    study = load_study(scenario, {"sweep.system.snr_db": [0, 10], "sweep.optimizer.num_starts": [5, 9]})
    rows = [
        point.values | {"curve": curve.label, "objective": point.scenario.system.no + place}
        for point in study.points
        for place, curve in enumerate(point.scenario.all_curves)
    ]
    assert cautions_after(study, rows) == ["the sweep of optimizer.num_starts changed no curve's result"]
    rows[-1]["objective"] += 1e-9
    assert cautions_after(study, rows) == []


def test_a_scenario_selects_from_the_parts_in_a_struct(scenario):
    savemat(scenario.parent / "h.mat", {"run": {"re": H.real, "im": H.imag}, "fc": 3.5e9})
    select = {"users": [0, 3], "subcarriers": {"start": 4, "stop": 12, "step": 2}}
    channel = {"model": "file", "path": "h.mat", "variable": ["run.re", "run.im"], "select": select}
    study = load_study(scenario, {"channel": channel, "sweep.channel.select.users": [[0, 3], [7, 1]]})
    assert cautions(study) == []
    stored = Scenario.model_validate_json(study.points[1].scenario.model_dump_json())
    np.testing.assert_array_equal(
        true_channel(stored, 2, statistical=False)[:, :, 0, :, 0], H[2:, [7, 1], 4:12:2]
    )

    [caution] = cautions(load_study(scenario, {"channel": channel | {"variable": "run.re"}}))
    assert "imaginary part is taken as 0" in caution
    for changes, message in [
        ({"variable": "H"}, "channel.variable: .* no numeric variable 'H'"),
        ({"variable": ["run.re"]}, "channel.variable: should be a name, or two"),
        ({"select": {"users": [0, 8]}}, "channel.select: .* from 0 to 7"),
        ({"select": {"users": {"end": 2}}}, "channel.select.users: should be an index"),
        ({"select": {"user": 1}}, r"channel.select.user: unknown key; did you mean users\?"),
    ]:
        with pytest.raises(InputError, match=message):
            load_study(scenario, {"channel": channel | changes})


@pytest.mark.slow
@pytest.mark.usefixtures("no_plots")
def test_check_and_run_print_the_warnings(scenario, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(os.environ))
    # The bound has no solver to start, and a file's channels do not depend on the seed.
    np.save(scenario.parent / "h.npy", H[:, :2, :4])
    settings = ["schemes=bound", "channel={model='file',path='h.npy'}", "sweep.optimizer.num_starts=1,2"]
    line = [str(scenario), *(f"--set={one}" for one in (*settings, "sweep.seed=1,2", "slots=1"))]
    checked = CliRunner().invoke(main, ["check", *line])
    ran = CliRunner().invoke(main, ["run", *line, "--jobs=1", f"--out={scenario.parent / 'out'}"])
    for result in (checked, ran):
        assert result.exit_code == 0
        assert result.output.count("Warning: the sweep of optimizer.num_starts change") == 1
    assert "Warning: the sweep of seed changed no curve's result" in ran.output


def test_beams_may_come_in_two_parts_for_each_point(scenario):
    w = H[:, :3, :4] / 10
    np.savez(scenario.parent / "w.npz", re0=w.real, im0=w.imag, re1=w.imag, im1=w.real)
    curve = {"label": "mine", "beams": {"path": "w.npz", "variable": ["re{point}", "im{point}"]}}
    study = load_study(scenario, {"curves": [curve], "sweep.seed": [1, 2]})
    assert cautions(study) == []
    np.testing.assert_array_equal(
        read_beams(study.points[1].scenario.curves[0].beams, 2, 4), 1j * w[2].conj()
    )


@pytest.mark.parametrize(
    ("key", "value", "needed"),
    [
        ("link.mcs_table", 3, {"link.standard": "nr", "system.subcarriers": 12}),
        ("optimizer.error_exponent", 0.5, OWN_ERROR),
    ],
)
def test_a_key_that_needs_another_is_named(scenario, key, value, needed):
    [caution] = cautions(load_study(scenario, {key: value}))
    assert caution.startswith(f"{key} has no effect without")
    assert cautions(load_study(scenario, {key: value} | needed)) == []


def test_points_with_and_without_drops_are_not_compared_unawares(scenario):
    sweep, fair = {"sweep.link.max_transmissions": [1, 4]}, {"optimizer.objective": "max-min"}
    [caution] = cautions(load_study(scenario, sweep | fair))
    assert "not comparable" in caution
    assert cautions(load_study(scenario, sweep)) == []
    assert cautions(load_study(scenario, sweep | fair | {"link.outer_loop": True})) == []
