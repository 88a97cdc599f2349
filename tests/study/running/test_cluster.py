"""What is wrong with a Dask cluster is said in one line. Every cluster here is the test's own."""

import logging
import re
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from click.testing import CliRunner

import grs_sionna as grs
from grs_sionna.cli import main
from grs_sionna.study import runner
from grs_sionna.study.errors import InputError, StudyStoppedError
from grs_sionna.study.scenario.reader import load_study
from tests.study.samples import table

dask, distributed = pytest.importorskip("dask"), pytest.importorskip("distributed")
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_plots")]


@contextmanager
def own_cluster(tmp_path, num_workers):
    """Over TCP, but with its workers on threads of this process, which start at once."""
    with distributed.LocalCluster(
        n_workers=num_workers,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        local_directory=str(tmp_path / "dask"),
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster


def test_a_cluster_without_a_worker_is_named_and_waited_for(scenario, tmp_path, caplog, monkeypatch):
    with own_cluster(tmp_path, 0) as cluster:
        log, emit = caplog.handler, caplog.handler.emit
        monkeypatch.setattr(log, "emit", lambda one: [emit(one), "no worker" in one.msg and cluster.scale(1)])
        rows = grs.run_study(scenario, tmp_path / "out", scheduler=cluster.scheduler_address)
    assert caplog.text.count("has no worker. Waiting") == 1
    assert rows == grs.run_study(scenario, tmp_path / "local")


@pytest.mark.parametrize(("who", "answers"), [("scheduler", [None]), ("worker", [True, None])])
def test_a_machine_without_the_package_is_named(scenario, tmp_path, monkeypatch, who, answers):
    util, left = sys.modules["importlib.util"], iter(answers)
    find = util.find_spec
    monkeypatch.setattr(
        util, "find_spec", lambda name, *more: next(left) if name == "grs_sionna" else find(name, *more)
    )
    with (
        own_cluster(tmp_path, 1) as cluster,
        pytest.raises(InputError, match=rf"{who} at tcp://127\S+ lacks grs-sionna"),
    ):
        grs.run_study(scenario, tmp_path / "out", scheduler=cluster.scheduler_address)
    assert not (tmp_path / "out").exists()


def test_a_scheduler_that_stops_leaves_the_tables(scenario, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("distributed.client"), "handlers", [caplog.handler])
    with ExitStack() as afterwards, own_cluster(tmp_path, 1) as cluster:

        def stop(done, total):
            if done:
                cluster.sync(cluster.scheduler.close)

        study = load_study(scenario, {"slots": 1000})
        with pytest.raises(StudyStoppedError, match="is gone"):
            runner.run(study, tmp_path / "out", 1, cluster.scheduler_address, stop)
        assert "Traceback" not in caplog.text
        # Or closing the cluster would call the lost scheduler for half a minute.
        afterwards.enter_context(dask.config.set({"distributed.comm.timeouts.connect": "0.1s"}))
    assert 0 < int(table(tmp_path / "out" / "results.csv")[0]["slots"]) < 1000


def test_an_empty_address_is_pointed_out(scenario, tmp_path, caplog):
    line = ["run", str(scenario), "--out", str(tmp_path / "out"), "--jobs", "1", "--scheduler", ""]
    assert CliRunner().invoke(main, line).exit_code == 0
    assert "address is empty, so the study runs locally" in caplog.text


def test_the_manuals_commands_serve_http_on_one_host():
    """Dask serves HTTP even without a dashboard, and by default on every interface."""
    manual = (Path(__file__).parents[3] / "docs" / "studies.md").read_text(encoding="utf-8")
    lines = re.findall(r"^dask scheduler .*", manual.replace('"', ""), re.MULTILINE)
    assert lines
    for line in lines:
        assert re.search(r"--host (\S+) .*--dashboard-address \1:\d+", line)
    assert manual.count("dask worker ") == len(re.findall(r'dask worker .*--dashboard-address "\$', manual))
