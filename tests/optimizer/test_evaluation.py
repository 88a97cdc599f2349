from dataclasses import replace
from itertools import permutations, product

import numpy as np
import pytest

import grs_sionna as grs
from tests.plain import SEVEN_MESSAGES, assert_achievable, rayleigh, rows, slacks, unicast_requests

H = rayleigh(0, 3, 4, 4)
UNICAST = grs.Demand(unicast_requests(3), {1: 2})


def test_a_beam_for_each_user_gives_the_textbook_rates():
    w = rayleigh(1, 3, 4, 4)
    heard = np.abs(np.einsum("knm,gnm->kgn", H, w)) ** 2
    own = np.einsum("kkn->kn", heard)
    expected = np.log2(1 + own / (0.1 + heard.sum(axis=1) - own)).mean(axis=1)
    design = grs.evaluate(UNICAST, H, w, no=0.1, power=1000)
    assert list(design.rates.values()) == pytest.approx(expected)
    assert np.array_equal(design.w, w)


@pytest.mark.parametrize("objective", ["weighted-sum", "max-min", "proportional-fair"])
@pytest.mark.parametrize(
    ("scheme", "decoding"), [*product(["grs", "1l-rs", "noma", "noma-sic", "ofdma"], ["joint", "sic"])]
)
@pytest.mark.slow
def test_an_optimised_designs_beams_give_its_rates(scheme, decoding, objective):
    options = {"no": 0.1, "power": 4, "decoding": decoding, "objective": objective}
    design = grs.optimize(UNICAST, H, scheme=scheme, **options)
    again = grs.evaluate(UNICAST, H, design.w[::-1], layers=design.layers[::-1], **options)
    assert_achievable(again, H)
    assert again.objective >= design.objective * (1 - 2e-3)
    if scheme not in ("noma-sic", "ofdma"):
        assert again.objective == pytest.approx(design.objective, rel=2e-3)


def test_the_decoding_orders_are_the_best_of_all():
    demand = grs.Demand({1: [1, 3], 2: [2, 3]}, {(1, 2): 3})
    h, w = H[:2], rayleigh(2, 3, 4, 4)
    design, values = grs.evaluate(demand, h, w, no=0.1, decoding="sic"), []
    for orders in product(*(permutations(design.decoding_order[user]) for user in demand.users)):
        other = replace(
            design, decoding_order=dict(zip(demand.users, orders, strict=True)), layer_rates=np.zeros(3)
        )
        bounds = [
            (signal[0], bound) for (_, signal, _), bound in zip(rows(other), slacks(other, h), strict=True)
        ]
        values.append(sum(weight * min(b for f, b in bounds if f == g) for g, weight in enumerate((1, 1, 3))))
    assert design.objective == pytest.approx(max(values))
    assert max(values) > 1.05 * min(values)


def test_an_estimate_gives_the_mean_over_its_error():
    w = H.conj()
    design = grs.evaluate(UNICAST, H, w, no=0.1, error_variance=0.2)
    draws = H + np.sqrt(0.2) * rayleigh(3, 20_000, *H.shape)
    assert np.abs(list(slacks(design, draws))).max() < 5 * max(design.rate_errors.values()) < 0.05


@pytest.mark.parametrize(
    ("w", "options", "message"),
    [
        (np.ones((3, 4, 4)), {"power": 12}, "48, over the limit of 12; scale them by 0.5"),
        (np.ones((5, 4, 4)), {}, "say who decodes each"),
        (np.ones((3, 4, 2)), {}, "antennas"),
        (np.ones((2, 4, 4)), {"layers": [1, 1]}, "twice"),
        (np.ones((2, 4, 4)), {"layers": [1, 2, 3]}, "names 3"),
    ],
)
def test_beams_that_do_not_fit_are_refused(w, options, message):
    with pytest.raises(ValueError, match=message):
        grs.evaluate(UNICAST, H, w, no=0.1, **options)


def test_units_without_a_beam_get_what_others_carry_for_them():
    design = grs.evaluate(
        grs.Demand(SEVEN_MESSAGES), H, H[:1].conj(), no=0.1, layers=[(1, 2, 3)], objective="max-min"
    )
    assert list(design.rates.values()) == pytest.approx([design.layer_rates.sum() / 7] * 7)
    assert design.objective > 0
