from dataclasses import replace

import numpy as np
import pytest

import grs_sionna as grs
from grs_sionna import phy
from tests.phy.common import BOTH, TWO_USERS, A, one_layer, ring, three_layers


def test_all_blocks_of_a_layer_get_the_same_share_of_every_fade():
    orders = np.array([10, 6, 0, 2] * 3)
    layer = one_layer(orders, 20_000, num_slots=40).layout.layers[0]
    assert layer.num_blocks == 3
    cell = np.broadcast_to(np.arange(1.0, 481).reshape(1, 40, 1, 12, 1), (1, 40, 14, 12, 10))
    cells = np.abs(layer.to_blocks(cell.reshape(-1, 10))).astype(int)
    for block in cells:
        found = np.bincount(block, minlength=481)[1:].reshape(40, 12)
        assert (np.abs(found - 14 * orders / 3) <= orders).all()


def test_every_coded_bit_has_a_place_of_its_own():
    layer = one_layer(np.array([10, 6, 0, 2] * 3), 20_000, num_slots=41).layout.layers[0]
    llr = np.random.default_rng(0).standard_normal((layer.num_blocks, layer.code.n), np.float32)
    spread = layer.to_symbols(llr, padding=0)
    np.testing.assert_array_equal(layer.to_blocks(spread), llr)
    assert not spread[np.arange(10) >= layer.num_bits_per_symbol[:, None]].any()


def test_a_fixed_loading_has_the_modulation_and_code_rates_that_were_asked_for():
    design = grs.optimize(TWO_USERS, ring(), power=24, no=0.01, decoding="sic")
    loading = phy.Loading.fixed(design, [2, 4, 6], [0.3, 0.5, 0.75])
    asked = dict(zip(design.layers, [(2, 0.3), (4, 0.5), (6, 0.75)], strict=True))
    assert len(loading.layers) == 3
    for name, layer in zip(loading.layers, loading.layout.layers, strict=True):
        assert layer.num_bits_per_symbol.max() == asked[name][0]
        assert layer.code.k / layer.code.n == pytest.approx(asked[name][1], abs=0.005)
    for arguments, message in [
        ((3, 0.5), "2, 4, 6"),
        ((2, 0.95), "at most 0.9"),
        (([2, 2], 0.5), "3 layers"),
    ]:
        with pytest.raises(ValueError, match=message):
            phy.Loading.fixed(design, *arguments)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"w": np.full((3, 12, 2), np.nan)}, "w must be finite"),
        ({"w": "beams"}, "array of numbers"),
        ({"num_bits_per_symbol": np.full((3, 12), 3)}, "0, 2, 4"),
        ({"payloads": np.eye(3) * 30.5}, "whole numbers"),
        ({"payloads": np.eye(3) * 400}, "cannot carry 400"),
        ({"payloads": np.full((3, 3), 30)}, "does not reach all users"),
        ({"decoding_order": {"a": (BOTH, A), "b": (BOTH,)}}, r"decoding_order\['b'\]"),
        ({"num_slots": 0}, "num_slots"),
    ],
)
def test_a_loading_that_cannot_be_sent_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        replace(three_layers()[0], **changes)


def test_a_fixed_loading_leaves_the_solvers_residue_empty():
    h = ring((30, 30, 30))
    design = grs.optimize(grs.Demand({1: [1], 2: [2], 3: [3]}), h, power=24, no=0.01, scheme="noma")
    residue = replace(design, w=design.w + 1e-4)
    loading = phy.Loading.fixed(residue, 2, 0.6)
    assert loading.active.sum(axis=0).max() == 2
    assert phy.Link(loading, h).run(1e-6, 4).bler == 0
