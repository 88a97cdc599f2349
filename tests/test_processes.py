"""Pools stay within what Windows allows. No process is started."""

from types import SimpleNamespace
from unittest.mock import Mock

import joblib
import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna import _processes
from grs_sionna.optimizer import batch
from grs_sionna.study.running import workers

pytestmark = pytest.mark.parametrize(
    ("platform", "jobs", "started"), [("win32", 128, 60), ("win32", 8, 8), ("linux", 128, 128)]
)


@pytest.fixture(autouse=True)
def _on_platform(monkeypatch, platform):
    monkeypatch.setattr(_processes, "sys", SimpleNamespace(platform=platform))


def test_a_study_caps_its_workers(monkeypatch, jobs, started):
    monkeypatch.setattr(workers, "ProcessPoolExecutor", pool := Mock())
    with workers.local_workers(jobs):
        assert pool.call_args.args[0] == started


@pytest.mark.parametrize("by_default", [False, True])
def test_a_batch_caps_its_workers(monkeypatch, jobs, started, by_default):
    monkeypatch.setattr(joblib, "Parallel", pool := Mock(return_value=lambda tasks: []))
    monkeypatch.setattr(joblib, "cpu_count", lambda: jobs)
    for name, value in {"optimize": Mock(), "_START_UP_S": -1, "_last_used": -np.inf}.items():
        monkeypatch.setattr(batch, name, value)
    h = np.ones((3, 1, 1, 1))
    grs.optimize_batch(grs.Demand({1: [1]}), h, power=1, no=1, jobs=None if by_default else jobs)
    assert pool.call_args.args[0] == started
