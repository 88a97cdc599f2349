"""Channels of a scene, traced by `sionna.rt`."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from importlib import import_module
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from grs_sionna._arrays import Complex, Real
from grs_sionna.fading.receivers import Arrays
from grs_sionna.phy._backend import OLDEST_LLVM
from grs_sionna.phy.channels.tr38901 import frequency_response

_NUM_RAYS = 200_000
_SCENE_LOCK = threading.Lock()


def trace(
    scene_name: str,
    base_station: Real,
    users: Real,
    frequencies: Real,
    arrays: Arrays,
    carrier: float,
    max_depth: int,
) -> Complex:
    """The channel `[users, subcarriers, pairs of antennas]` with absolute gains, between isotropic antennas.

    The arrays lie along y. Delays count from each user's first path, and a user without a path gets zeros.
    """
    rt = _sionna_rt()
    with _SCENE_LOCK, _one_thread():
        scene = _scene(scene_name)
        scene.frequency = carrier
        scene.tx_array, scene.rx_array = (
            rt.PlanarArray(num_rows=1, num_cols=places, pattern="iso", polarization=kind)
            for places, kind in (arrays.base_station, arrays.user)
        )
        for name in [*scene.transmitters, *scene.receivers]:
            scene.remove(name)
        scene.add(rt.Transmitter("base-station", position=base_station.tolist()))
        for k, position in enumerate(users):
            scene.add(rt.Receiver(f"user-{k}", position=position.tolist()))
        # The setting came with sionna-rt 2.1, whose version need not be Sionna's.
        has_setting = "deterministic" in signature(rt.PathSolver).parameters
        solver = rt.PathSolver(deterministic=True) if has_setting else rt.PathSolver()
        paths = solver(scene, max_depth=max_depth, samples_per_src=_NUM_RAYS)
        a, tau = paths.cir(out_type="numpy")
    num_pairs = arrays.rx_antennas * arrays.antennas
    if not a.size:
        return np.zeros((len(users), len(frequencies), num_pairs), dtype=np.complex128)
    a, tau = a.reshape(len(users), num_pairs, -1).astype(np.complex128), tau[:, 0].astype(np.float64)
    return frequency_response(a, tau, frequencies)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Several threads race to find each path, and the winner sets its last digits."""
    drjit = import_module("drjit")
    before = drjit.thread_count()
    drjit.set_thread_count(1)
    try:
        yield
    finally:
        drjit.set_thread_count(before)


def _sionna_rt() -> Any:
    try:
        rt, drjit, mitsuba = map(import_module, ("sionna.rt", "drjit", "mitsuba"))
    except ImportError as error:
        raise ValueError(
            f"ray tracing needs the package sionna-rt, and LLVM or CUDA, but it does not load: {error}"
        ) from error
    llvm = drjit.detail.llvm_version()[0]
    if mitsuba.variant().startswith("llvm") and llvm < OLDEST_LLVM:  # It would abort the process.
        raise ValueError(
            f"ray tracing with this Sionna on a CPU needs a newer LLVM than {llvm}: install one, such as "
            "LLVM 19, and name its library in DRJIT_LIBLLVM_PATH if it is not found"
        )
    return rt


@lru_cache(maxsize=1)
def _scene(name: str) -> Any:
    rt = _sionna_rt()
    shipped = {key: x for key, x in vars(rt.scene).items() if isinstance(x, str) and x.endswith(".xml")}
    if name not in shipped and not (name.lower().endswith(".xml") and Path(name).is_file()):
        raise ValueError(f"scene must be an existing .xml file or one of {', '.join(shipped)}, got {name!r}")
    return rt.load_scene(shipped.get(name, name))
