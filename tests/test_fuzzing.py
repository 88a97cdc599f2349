import os
import subprocess
import sys
from ast import literal_eval
from pathlib import Path

import pytest

from tests.study.samples import PATIENCE_S


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
@pytest.mark.parametrize(("reader", "count"), [("scenarios", 500), ("files", 1000)])
def test_damaged_input_is_read_or_refused_plainly(reader, count):
    result = subprocess.run(
        [sys.executable, "-m", "tests.fuzzing", reader, "0", str(count)],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # Each thread reserves memory.
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
    )
    assert result.returncode == 0, result.stdout + result.stderr[-2000:]
    outcomes = literal_eval(result.stdout)
    assert min(outcomes["read"], outcomes["refused"]) > count / 30
