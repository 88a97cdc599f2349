import pytest

from grs_sionna.study import runner
from grs_sionna.study.results import plots
from grs_sionna.study.running import tasks
from tests.study.samples import write


@pytest.fixture
def scenario(tmp_path):
    return write(tmp_path)


@pytest.fixture
def no_plots(monkeypatch):
    """Drawing takes longer than these studies do, and has tests of its own."""
    monkeypatch.setattr(plots, "draw_plots", lambda *arguments: [])


@pytest.fixture
def computed(monkeypatch):
    """(SNR, label, slot) of each outcome that a study computes in this process."""
    made = []

    def counted(task):
        outcomes, curves = tasks.perform(task), task.scenario.all_curves
        made.extend((task.scenario.system.snr_db, curves[one.curve].label, one.slot) for one in outcomes)
        return outcomes

    monkeypatch.setattr(runner, "perform", counted)
    return made


@pytest.fixture
def calls(monkeypatch):
    """The keywords of each call that a study makes to `optimize`."""
    made, optimize = [], tasks.optimize

    def recorded(demand, **keywords):
        made.append(keywords)
        return optimize(demand, **keywords)

    monkeypatch.setattr(tasks, "optimize", recorded)
    return made
