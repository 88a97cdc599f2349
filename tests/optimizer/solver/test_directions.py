"""Beams in closed form, against the textbook's formulas."""

import numpy as np
import pytest

import grs_sionna as grs
from tests.plain import assert_achievable, rayleigh, unicast_requests, water_filling

H, POWER, NO = rayleigh(0, 3, 4, 4), 4.0, 0.1


def solve(solver, h=H, **options):
    demand = grs.Demand(unicast_requests(len(h)))
    return grs.optimize(demand, h, power=POWER, no=NO, scheme="noma", solver=solver, **options)


@pytest.mark.parametrize("error_variance", [0.0, 0.01])
@pytest.mark.parametrize("solver", ["zf", "rzf", "mrt"])
def test_beams_have_the_textbook_directions(solver, error_variance):
    design = solve(solver, objective="max-min", error_variance=error_variance)
    assert design.objective > 0.5
    for n in range(4):
        h = H[:, n]
        expected = {
            "zf": np.linalg.pinv(h),
            "rzf": h.conj().T @ np.linalg.inv(h @ h.conj().T + 3 * NO / (POWER / 4) * np.eye(3)),
            "mrt": h.conj().T,
        }[solver]
        for w, direction in zip(design.w[:, n], expected.T, strict=True):
            aligned = np.linalg.norm(w) * np.linalg.norm(direction)
            assert abs(np.vdot(direction, w)) == pytest.approx(aligned, rel=1e-8)


def test_zero_forcing_fills_its_parallel_channels_with_water():
    gains = [1 / (np.abs(np.linalg.pinv(H[:, n])) ** 2).sum(axis=0) / NO for n in range(4)]
    assert solve("zf").objective == pytest.approx(water_filling(np.ravel(gains), POWER) / 4, rel=1e-3)


@pytest.mark.parametrize("objective", ["weighted-sum", "max-min"])
@pytest.mark.parametrize("num_users", [3, 7])
def test_zero_forcing_nulls_the_other_users_that_a_subcarrier_serves(num_users, objective):
    h = rayleigh(1, num_users, 8, 3)
    design = solve("zf", 10 * h, objective=objective)  # At a low SNR, one user at a time would win.
    assert_achievable(design, 10 * h)
    served = np.linalg.norm(design.w, axis=2) > 1e-6
    assert served.sum(axis=0).max() == 3
    heard = np.abs(np.einsum("knm,gnm->kgn", h, design.w)) * served[:, None]
    assert heard[~np.eye(num_users, dtype=bool)].max() < 1e-6
