"""However a study is spread out or cut short, its results are those of one undisturbed process."""

import os
import resource
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager, suppress

import numpy as np
import psutil
import pytest

import grs_sionna as grs
from grs_sionna.study import runner
from grs_sionna.study.errors import StudyStoppedError
from grs_sionna.study.results import plots
from grs_sionna.study.scenario.reader import load_study
from tests.study.samples import COMMAND, PATIENCE_S, SCENARIO, command, die, table, wait_until, write

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_plots")]

SLOTS = 24
DESIGNS = 2 * SLOTS + 1
ENDLESS = 5000
"""The slots asked of a run that is to be cut short, so that it cannot finish first."""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A scenario with slow and fast fading on a channel file, and its `results.csv` from one process."""
    folder = tmp_path_factory.mktemp("study")
    np.save(folder / "h.npy", np.random.default_rng(0).standard_normal((ENDLESS, 2, 4, 2, 2)) @ [1, 1j])
    text = SCENARIO.replace("slots = 3", f"slots = {SLOTS}").split("[channel]")[0]
    text += '[channel]\nmodel = "file"\npath = "h.npy"\n[optimizer]\nnum_starts = 2\ntolerance = 0.05\n'
    text += '[[curves]]\nscheme = "noma"\ncsi = "statistical"\nnum_samples = 32\n'
    path = write(folder, text)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(plots, "draw_plots", lambda *arguments: [])
        assert [row["slots"] for row in grs.run_study(path, folder / "out")] == [SLOTS] * 3
    return path, (folder / "out" / "results.csv").read_text()


def stored(out):
    """How many designs the folder holds."""
    with suppress(sqlite3.OperationalError):
        uri = f"{(out / 'progress.sqlite').as_uri()}?mode=rw"
        with closing(sqlite3.connect(uri, uri=True)) as database:
            return database.execute("SELECT count(*) FROM outcomes WHERE slot < ?", [SLOTS]).fetchone()[0]
    return 0


def heed_ctrl_c():
    """A shell makes its background jobs ignore it, and their children too."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@contextmanager
def under_way(path, out, designs=2):
    """A run on two processes that has stored this many of the study's designs."""
    line = [*COMMAND, "run", str(path), "--out", str(out), "--jobs", "2", "--set", f"slots={ENDLESS}"]
    with subprocess.Popen(
        line, stderr=subprocess.PIPE, text=True, start_new_session=True, preexec_fn=heed_ctrl_c
    ) as process:
        try:
            wait_until(lambda: stored(out) >= designs or process.poll() is not None)
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def assert_goes_on(study, out, calls):
    path, expected = study
    kept = stored(out)
    assert kept > 1
    grs.run_study(path, out)
    assert len(calls) <= DESIGNS - kept
    assert (out / "results.csv").read_text() == expected


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def test_a_worker_that_dies_leaves_the_tables(study, tmp_path, monkeypatch):
    grs.run_study(study[0], tmp_path, overrides={"slots": 2})
    (tmp_path / "results.csv").unlink()
    monkeypatch.setattr(runner, "perform", die)
    with pytest.raises(StudyStoppedError, match="a worker process died"):
        grs.run_study(study[0], tmp_path, overrides={"slots": 3}, jobs=2)
    assert [row["slots"] for row in table(tmp_path / "results.csv")] == ["2", "2", "3"]


def test_freshly_compiled_kernels_give_the_results_of_cached_ones(tmp_path):
    """A new worker has no cache. Kernels that may reorder sums must still round as everyone else's do."""
    script = """
from grs_sionna.study.running.tasks import Task, perform
from grs_sionna.study.scenario.reader import load_study

scenario = load_study("starter", {"system.snr_db": 20, "schemes": "grs"}).first
print([one.record for one in perform(Task(0, scenario, (0,), (0, 1)))])
"""
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "text": True, "timeout": PATIENCE_S}
    fresh, cached = (subprocess.check_output([sys.executable, "-c", script], **options) for _ in range(2))
    assert fresh.count("status='ok'") == 2
    assert fresh == cached


def test_a_killed_run_leaves_no_workers_and_goes_on(study, tmp_path, calls):
    with under_way(study[0], tmp_path) as process:
        workers = psutil.Process(process.pid).children()
        process.kill()
        assert process.wait(PATIENCE_S) == -signal.SIGKILL
        assert len(workers) >= 2
        wait_until(lambda: all(map(has_ended, workers)))
    assert_goes_on(study, tmp_path, calls)


def test_two_processes_give_the_results_of_one_and_ctrl_c_says_how_to_go_on(study, tmp_path, calls):
    with under_way(study[0], tmp_path, DESIGNS) as process:
        os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate(timeout=PATIENCE_S)
    assert process.returncode == 1
    assert "Interrupted. Finished work is kept" in errors
    assert "Traceback" not in errors
    assert int(table(tmp_path / "results.csv")[0]["slots"]) >= SLOTS
    assert_goes_on(study, tmp_path, calls)


def test_a_full_disk_keeps_what_was_finished(study, tmp_path, calls):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (24_576, 24_576))

    stopped = command("run", study[0], "--out", tmp_path, "--jobs", 1, preexec_fn=limit_files)
    assert stored(tmp_path) < DESIGNS
    assert stopped.returncode == 1
    assert "Finished work is kept" in stopped.stderr
    assert "Traceback" not in stopped.stderr
    assert_goes_on(study, tmp_path, calls)


def test_a_dask_cluster_that_cannot_read_our_files_and_loses_a_worker(study, tmp_path):
    distributed = pytest.importorskip("distributed")
    path, expected = study

    def forbid_channel_files():
        from grs_sionna.study.scenario import sources

        sources.ChannelFile = None

    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            local_directory=str(tmp_path / "dask"),
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            death_timeout=PATIENCE_S,
            **options,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False, timeout=PATIENCE_S) as client,
    ):
        client.register_worker_callbacks(forbid_channel_files)
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker(done, total):
            busy = [address for address, keys in client.processing().items() if keys]
            if done > 1 and not killed:
                killed.append(done)
                os.kill(pids[(busy or list(pids))[0]], signal.SIGKILL)

        runner.run(load_study(path), tmp_path / "out", 1, cluster.scheduler_address, kill_a_busy_worker)
    assert killed[0] < DESIGNS
    assert (tmp_path / "out" / "results.csv").read_text() == expected
