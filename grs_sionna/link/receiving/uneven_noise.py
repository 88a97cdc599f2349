"""Smoothing windows for noise that differs between subcarriers. A filter takes its window's to be white."""

from itertools import pairwise

import numpy as np

from grs_sionna._arrays import Real

_JUMP = 2.0
"""A window ends where a user's noise power changes by more than this factor."""

Window = tuple[int, int]
"""The first subcarrier and the width."""


def even_windows(windows: list[Window], no: Real, step: int) -> tuple[list[Window], Real]:
    """The windows, cut where `no` `[users, subcarriers or 1]` jumps, and `no` with its mean in each.

    A cut lies at a multiple of `step` subcarriers.
    """
    if no.shape[1] == 1:
        return windows, no
    levels = np.log(no.reshape(len(no), -1, step).mean(axis=2))
    jumps = step * (1 + np.flatnonzero((np.abs(np.diff(levels)) > np.log(_JUMP)).any(axis=0)))
    pieces, even = [], no.copy()
    for start, width in windows:
        edges = [start, *jumps[(start < jumps) & (jumps < start + width)].tolist(), start + width]
        for first, end in pairwise(edges):
            pieces.append((first, end - first))
            even[:, first:end] = no[:, first:end].mean(axis=1, keepdims=True)
    return pieces, even
