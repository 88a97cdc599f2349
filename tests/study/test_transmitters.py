"""The keys `bundle` and `power_per_antenna` of a scenario."""

import numpy as np
import pytest
from click.testing import CliRunner

import grs_sionna as grs
from grs_sionna.cli import main
from tests.plain import assert_consistent
from tests.study.samples import SCENARIO, write


def text(limit="[0.2, 0.6]", optimizer="bundle = 2"):
    limited = SCENARIO.replace("snr_db = 10", f"snr_db = 10\npower_per_antenna = {limit}")
    return f'keep = ["designs"]\n{limited}\n[optimizer]\n{optimizer}\n'


def test_the_keys_reach_every_design(tmp_path, no_plots):
    grs.run_study(write(tmp_path, text()), tmp_path / "out", jobs=1)
    designs = [grs.load_design(path) for path in (tmp_path / "out").rglob("*.npz")]
    assert len(designs) == 6
    for design in designs:
        assert (design.bundle, design.power_per_antenna) == (2, (0.8, 2.4))
        assert_consistent(design)


GIVEN = '\n[[curves]]\nlabel = "mine"\nbeams = "w.npy"'


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        (text("[0.2, 0.2, 0.2]"), "one entry per antenna, 2, not 3"),
        (text("1.5"), "power_per_antenna"),
        (text(optimizer="bundle = 0"), "bundle"),
        (text(optimizer='bundle = 2\nsolver = "cccp"'), "has no bundle"),
        (text(optimizer='solver = "cccp"'), "has no power_per_antenna"),
        (text("1", "bundle = 2" + GIVEN), "share their beams"),
        (text("0.01", GIVEN), "over power_per_antenna"),
    ],
)
def test_check_refuses_what_cannot_work(scenario, reason, tmp_path):
    np.save(tmp_path / "w.npy", np.ones((3, 3, 4, 2), complex) * np.array([0.1, 0.2, 0.3, 0.4])[:, None])
    result = CliRunner().invoke(main, ["check", str(write(tmp_path, scenario))])
    assert result.exit_code
    assert reason in " ".join(result.output.split())
