import pytest

from grs_sionna.link import drop
from grs_sionna.link.slot import Slot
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
    """The options and the knowledge of each design that a study makes for a slot."""
    made, designer = [], Slot.designer

    def recorded(slot, options, w=None, peer=None):
        if w is None:
            error = getattr(slot.csit, "error", None)
            knowledge = {} if error is None else {"error_variance": error @ error.conj().swapaxes(1, 2)}
            made.append(options | knowledge | {"h": slot.csit.h, "no": slot.no, "slot": slot})
        return designer(slot, options, w, peer)

    monkeypatch.setattr(Slot, "designer", recorded)
    return made


@pytest.fixture
def made_up_link(monkeypatch):
    """Puts a function in the link's place. It takes design, generator and drop, and gives a record."""

    def install(deliver):
        monkeypatch.setattr(drop, "load_from_designer", lambda *_: None)
        monkeypatch.setattr(drop.Drop, "send", lambda self, design, _, h, rng: deliver(design, rng, self))
        monkeypatch.setattr(tasks.LinkRecord, "of", lambda record, *_: record)

    return install
