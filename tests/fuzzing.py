"""Feeds a reader seeded damage, under a cap on time and memory. It must read the input, or refuse it plainly.

    python -m tests.fuzzing scenarios|files FIRST COUNT

runs the cases from FIRST on, and prints each finding with the number that repeats it.
"""

import faulthandler
import random
import re
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
from scipy.io import savemat

from grs_sionna.files.channel_file import ChannelFile
from grs_sionna.study.errors import InputError
from grs_sionna.study.scenario.cautions import cautions
from grs_sionna.study.scenario.reader import load_study, parse_value
from grs_sionna.study.scenario.shipped import shipped_scenarios
from grs_sionna.study.scenario.spelling import FIELDS
from tests.matlab_files import cell, save_73, struct_array
from tests.study.samples import SCENARIO

MAX_MEMORY = 2 * 2**30
MAX_SECONDS_PER_CASE = 20
"""Of processor time. It only catches a reader that never ends."""

H = np.random.default_rng(0).standard_normal((3, 2, 4, 2, 2)) @ [1, 1j]
KEYS = sorted({".".join(key) for key, _ in FIELDS} | {"requests.1", "weights.1", "sweep", "curves.1"})
VALUES = [
    *("0", "1", "2", "3", "-1", "0.5", "1e308", "-1e308", "1e-320", "nan", "inf", "9" * 30, "9" * 99),
    *("true", "false", '""', '"a"', '"1,2"', '"\\u0000"', '"~nobody/h"', '"h.npy"', f'"{"x" * 5000}"', '"."'),
    *('"grs"', '"file"', '"iid"', '"statistical"', '"nr"', '"given"', "2024-01-01", "07:00:00", "grs,noma"),
    *("[]", "[0]", "[1, 2]", "[[1], [1, 2]]", "[[]]", '["re", "im"]', "[{}]", "[1, {a = 1}]", "[0, 1e308]"),
    *("65536", "{}", "{a = 1}", "{start = 1, stop = 2}", "{uniform = [0, 1]}", "{users = 2}", "{model = []}"),
    *('[{scheme = "noma"}]', '[{beams = "h.npy", label = "b"}]', '{model = "file", path = "h.npy"}'),
]
PIECES = [*"[]{}=,.#\"'\\\n\r\t\0 -_é\ufeff", '"""', "'''", '\\"', "a.", "[[", "9", "a = 1\n", "[sweep]\n"]
ON_FILE = SCENARIO.partition("[channel]")[0] + '[channel]\nmodel = "file"\npath = "h.npy"\n'
AXES = ["slots", "users", "subcarriers", "antennas", "parts", "symbols", "rx_antennas", "other"]
KEPT = [0, 1, -1, 10**30, [1, 0], [], [0, 0], [0.5], "a", None, slice(1, None), {"stop": 2}, {"step": 10**30}]


class TooSlow(BaseException):
    """Not an `Exception`, which a reader would turn into a refusal."""


def scenario_cases(folder):
    np.save(folder / "h.npy", H)
    shipped = [path.read_text(encoding="utf-8") for path in shipped_scenarios().values()]

    def case(rng):
        text, overrides = rng.choice([SCENARIO, ON_FILE, rng.choice(shipped)]), {}
        for _ in range(rng.choice([1, 1, 2, 3])):
            way, place, value = rng.randrange(6), rng.randrange(len(text) + 1), rng.choice(VALUES)
            if way == 0:
                text = text[:place] + rng.choice(PIECES) * rng.choice([1, 1, 2, 15, 30_000]) + text[place:]
            elif way == 1:
                text = text[:place] + text[place + rng.choice([1, 5, 50]) :]
            elif way == 2 and (found := list(re.finditer(r"(?m)= (.*)$", text))):
                start, end = rng.choice(found).span(1)
                text = text[:start] + value + text[end:]
            elif way == 3:
                overrides[f"sweep.{rng.choice(KEYS)}"] = f"[{value}, {rng.choice(VALUES)}]"
            else:
                overrides[rng.choice(KEYS)] = value
        (folder / "s.toml").write_bytes(text.encode(rng.choice(["utf-8"] * 9 + ["utf-16"])))
        cautions(load_study(folder / "s.toml", {key: parse_value(one) for key, one in overrides.items()}))

    return case, InputError


def file_cases(folder):
    nested = {"run": {"H": H, "note": "text"}, "C": cell(list(H[0])), "S": struct_array("H", list(H[0]))}
    nested |= {"re": H.real, "im": H.imag, "fc": 3.5e9}
    np.save(folder / "a.npy", H)
    np.savez(folder / "b.npz", H=H, re=H.real, im=H.imag)
    np.savez_compressed(folder / "c.npz", H=H)
    savemat(folder / "d.mat", nested)
    savemat(folder / "e.mat", nested, do_compression=True)
    save_73(folder / "f.mat", nested)
    with h5py.File(folder / "g.h5", "w") as file:
        file.create_dataset("run/H", data=H, chunks=(1, 2, 4, 2), compression="gzip")
    sound = [path.read_bytes() for path in sorted(folder.iterdir())]

    def case(rng):
        data = bytearray(rng.choice(sound))
        for _ in range(rng.choice([0, 1, 1, 2, 8])):
            place = rng.randrange(len(data) + 1 if rng.random() < 0.7 else 300)
            new = rng.choice([rng.randbytes(1), rng.randbytes(4), b"\xff\xff\xff\x7f", b"\0" * 4, b"9"])
            data[place : place + len(new)] = new
        (folder / "damaged").write_bytes(data[: rng.randrange(len(data))] if rng.random() < 0.1 else data)
        variable = rng.choice([None, None, "H", "run.H", "run.H", "C", "S.H", ["re", "im"], "re"])
        axes = rng.sample(AXES, rng.randrange(6)) if rng.random() < 0.2 else None
        select = {rng.choice(AXES): rng.choice(KEPT)} if rng.random() < 0.3 else None
        file = ChannelFile(folder / "damaged", variable, axes, select=select)
        assert file.read(0, 1).shape == (1, *file.shape[1:])

    return case, ValueError


def main(reader, first, count):
    def too_slow(*_):
        raise TooSlow

    faulthandler.enable()
    warnings.simplefilter("ignore")
    resource.setrlimit(resource.RLIMIT_AS, (MAX_MEMORY, MAX_MEMORY))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.signal(signal.SIGPROF, too_slow)
    outcomes, slowest = Counter(), (0.0, first)
    with tempfile.TemporaryDirectory() as folder:
        case, refusal = {"scenarios": scenario_cases, "files": file_cases}[reader](Path(folder))
        for number in range(first, first + count):
            print(number, end="\r", file=sys.stderr, flush=True)  # The last one names a crash.
            signal.setitimer(signal.ITIMER_PROF, MAX_SECONDS_PER_CASE)
            try:
                case(random.Random(number))
                outcomes["read"] += 1
            except (Exception, TooSlow) as error:
                names_its_input = refusal is InputError or re.search("damaged|^axes|^select", str(error))
                is_plain = isinstance(error, refusal) and names_its_input and len(str(error)) < 50_000
                if is_plain and not isinstance(error.__cause__, MemoryError):
                    outcomes["refused"] += 1
                else:
                    outcomes["findings"] += 1
                    print(f"case {number}: {traceback.format_exc(limit=-3)[-900:]}", flush=True)
            left, _ = signal.setitimer(signal.ITIMER_PROF, 0)
            slowest = max(slowest, (MAX_SECONDS_PER_CASE - left, number))
    print(f"The slowest case, {slowest[1]}, took {slowest[0]:.2f} s.", file=sys.stderr)
    print(dict(outcomes))
    return 1 if outcomes["findings"] else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])))
