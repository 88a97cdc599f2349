"""A seeded sample of all combinations of the options, minimum rates, knowledge and channel."""

from itertools import product

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna.optimizer.designer import designer_behind
from tests.plain import OBJECTIVES, SCHEMES, assert_consistent, rayleigh, slacks
from tests.slots import with_one_memory

pytestmark = pytest.mark.slow

REQUESTS = {1: [1, 4], 2: [2, 4], 3: [3]}
H = rayleigh(0, 3, 4, 2)
CHANNELS = {
    "plain": H,
    "zero": 0 * H,
    "silent user": H * np.array([1, 1, 0])[:, None, None],
    "dead subcarrier": H * np.array([1, 1, 0, 1])[:, None],
    "identical": H[[0, 0, 0]],
    "one antenna": H[..., :1],
    "one subcarrier": H[:, :1],
    "faint": H * 1e-100,
}
WAYS = [
    *product(["known", "estimated"], ["fast", "zf", "rzf", "mrt"]),
    *product(["covariance", "samples"], ["fast"]),
]

TRANSMITTERS = {"free": (1, None), "bundles": (2, None), "limits": (1, 0.4), "both": (2, [0.3, 0.8])}
SLOW_WITH_FADING = ("zero", "faint", "silent user", "one subcarrier")
"""There runs end at their iteration limits, so these cases get a loose tolerance and no further work."""


def cases():
    rng, hardware = np.random.default_rng(0), np.random.default_rng(1)
    for scheme, objective, (knowledge, solver) in product(SCHEMES, OBJECTIVES, WAYS):
        if scheme != "ofdma" or knowledge in ("known", "estimated"):
            least, channel = float(rng.choice([0.0, 0.1])), str(rng.choice(list(CHANNELS)))
            transmitter = str(hardware.choice(list(TRANSMITTERS)))
            if knowledge != "known" and channel in SLOW_WITH_FADING:
                transmitter = "free"
            yield scheme, objective, knowledge, solver, least, channel, transmitter
    for objective, channel in product(OBJECTIVES, CHANNELS):  # Here user selection switches beams off.
        yield "noma-sic", objective, "known", "zf", 0.0, channel, str(hardware.choice(list(TRANSMITTERS)))


def solve(demand, h, knowledge, **options):
    """The design, and fresh draws of the channel that it is for."""
    options |= {"power": h.shape[1], "no": 0.05, "num_starts": 1}
    if knowledge == "known":
        return grs.optimize(demand, h, **options), h
    if knowledge == "estimated":
        design = grs.optimize(demand, h, error_variance=0.02, num_samples=16, **options)
        return design, h + 0.02**0.5 * rayleigh(1, 2000, *h.shape)
    draws = h * rayleigh(1, 2200, *h.shape[:-1], 1)
    if knowledge == "samples":
        return grs.optimize_ergodic(demand, samples=draws[:200], **options), draws[200:]
    return grs.optimize_ergodic(demand, h[..., None] * h[..., None, :].conj(), **options), draws


@pytest.mark.parametrize(
    ("scheme", "objective", "knowledge", "solver", "least", "channel", "transmitter"), list(cases())
)
def test_a_design_is_valid_or_rightly_refused(
    scheme, objective, knowledge, solver, least, channel, transmitter
):
    demand, h = grs.Demand(REQUESTS, {2: 2}, {1: least}), CHANNELS[channel]
    options = {"scheme": scheme, "objective": objective, "solver": solver}
    options["bundle"], shares = TRANSMITTERS[transmitter]
    if knowledge != "known" and channel in SLOW_WITH_FADING:
        options["tolerance"] = 0.02
    if options["bundle"] > 1:  # As many bundles as there were subcarriers, and the last one short.
        h = np.repeat(h, 2, axis=1)[:, :-1]
        h = h * (1 + 0.3 * rayleigh(2, *h.shape[1:]))
    if shares:
        options["power_per_antenna"] = np.resize(shares, h.shape[2]) * h.shape[1]
    if least and channel in ("zero", "faint"):
        if knowledge != "estimated":  # There the error alone is a channel.
            with pytest.raises(grs.InfeasibleError):
                solve(demand, h, knowledge, **options)
            return
        demand = grs.Demand(REQUESTS, {2: 2}, {1: 0.001})
    design, draws = solve(demand, h, knowledge, **options)
    assert (design.bundle, design.power_per_antenna is None) == (options["bundle"], shares is None)
    assert_consistent(design)
    assert min(slacks(design, draws)) >= -{"known": 1e-8, "samples": 0.5}.get(knowledge, 0.1)
    assert np.isfinite([design.standard_error, *design.rate_errors.values()]).all()
    if channel == "plain":
        assert design.objective > 0.1


def cases_with_receive_antennas():
    rng, ways = np.random.default_rng(2), [way for way in WAYS if way[0] != "covariance"]
    for place, (scheme, (knowledge, solver)) in enumerate(product(SCHEMES, ways)):
        if place % 2 == 0 and (scheme != "ofdma" or knowledge != "samples"):
            channels = [name for name in CHANNELS if knowledge == "known" or name not in SLOW_WITH_FADING]
            drawn = OBJECTIVES, ["joint", "sic"], channels, list(TRANSMITTERS), [0.0, 0.1], [None, None, 1]
            yield scheme, knowledge, solver, *(among[rng.integers(len(among))] for among in drawn)


@pytest.mark.parametrize(
    ("scheme", "knowledge", "solver", "objective", "decoding", "channel", "transmitter", "least", "streams"),
    list(cases_with_receive_antennas()),
)
def test_a_design_for_two_receive_antennas_is_valid(
    scheme, knowledge, solver, objective, decoding, channel, transmitter, least, streams
):
    h = np.stack([CHANNELS[channel], CHANNELS[channel] * rayleigh(3, *CHANNELS[channel].shape[1:])], axis=2)
    demand = grs.Demand(REQUESTS, {2: 2}, {1: 0 if channel in ("zero", "faint") else least})
    options = {"scheme": scheme, "objective": objective, "solver": solver, "decoding": decoding}
    options["bundle"], shares = TRANSMITTERS[transmitter]
    if options["bundle"] > 1:
        h = np.repeat(h, 2, axis=1)[:, :-1]
        h = h * (1 + 0.3 * rayleigh(2, *h.shape[1:]))
    if shares:
        options["power_per_antenna"] = np.resize(shares, h.shape[3]) * h.shape[1]
    design, draws = solve(demand, h, knowledge, rx_antennas=2, streams=streams, tolerance=0.03, **options)
    assert design.w.shape[1:] == (h.shape[1], h.shape[3], streams or h.shape[3])
    assert_consistent(design)
    assert min(slacks(design, draws)) >= -{"known": 1e-8, "samples": 0.5}.get(knowledge, 0.1)
    assert np.isfinite([design.standard_error, *design.rate_errors.values()]).all()
    if channel == "plain":
        assert design.objective > 0.1


@pytest.mark.parametrize("knowledge", ["known", "estimated", "covariance", "samples"])
def test_sharing_changes_no_result(knowledge):
    calls = [
        (grs.Demand(REQUESTS, weights, min_rates), options | {"scheme": scheme})
        for weights, min_rates, options in [
            (None, None, {}),
            (None, None, {"decoding": "sic"}),
            (None, None, {"seed": 1}),
            (None, None, {"gap_db": 2}),
            (None, None, {"objective": "max-min"}),
            (None, None, {"bundle": 2}),
            (None, None, {"power_per_antenna": [1, 2]}),
            ({1: 2}, None, {}),
            (None, {3: 0.3}, {}),
            *((None, None, {"solver": name}) for way, name in WAYS if way == knowledge and name != "fast"),
        ]
        for scheme in (("noma-sic", "grs", "noma") if knowledge == "known" else ("1l-rs", "noma"))
    ]
    alone = [solve(demand, H, knowledge, **options)[0] for demand, options in calls]
    shared = with_one_memory(designer_behind(lambda: alone[0]).csit)
    for design, (demand, options) in zip(alone, calls, strict=True):
        together = shared(demand, power=4, no=0.05, num_starts=1, **options)
        np.testing.assert_equal(vars(together), vars(design))
