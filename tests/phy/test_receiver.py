import numpy as np
import pytest
from sionna.phy.channel import ApplyOFDMChannel

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.phy._backend import as_complex, as_real, to_numpy
from tests.phy.common import BOTH, TWO_USERS, A, three_layers


def transmit(loading, h, no, batch_size=2):
    """The bits, the grid, and a receiver's inputs, block by block."""
    grid = phy.resource_grid(loading)
    b = np.random.default_rng(0).integers(0, 2, (batch_size, loading.num_bits))
    precoder, h_freq = phy.LayerPrecoder(grid, loading.w), as_complex(phy.to_h_freq(h, grid), "single")
    y = ApplyOFDMChannel()(precoder(phy.Transmitter(loading, grid)(b)), h_freq, as_real(no, "single"))
    return b, grid, (y, precoder.effective_channel(h_freq), 0.0, no)


@pytest.mark.parametrize("receiver", [phy.SICReceiver, phy.JointReceiver])
@pytest.mark.parametrize("num_slots", [1, 3])
def test_each_user_gets_its_messages_and_no_others(receiver, num_slots):
    loading, h = three_layers(num_slots=num_slots)
    b, grid, inputs = transmit(loading, h, 0.005)
    b_hat, crc_ok = map(to_numpy, receiver(loading, grid)(*inputs))
    np.testing.assert_array_equal(crc_ok, [[[1, 0, 1], [0, 1, 1]]] * 2)
    expected = {"news": b[:, :200], "sport": b[:, 200:286], "weather": b[:, 286:371], "film": b[:, 371:]}
    for k, user in enumerate("ab"):
        found = loading.messages(b_hat[:, k], user)
        assert tuple(found) == TWO_USERS.requests[user]
        for name, bits in found.items():
            np.testing.assert_array_equal(bits, expected[name])
    assert not b_hat[:, 0, 200:371].any()
    assert not b_hat[:, 1, :200].any()


def test_a_user_in_noise_reports_failure_and_does_not_disturb_the_other():
    loading, h = three_layers()
    _, grid, inputs = transmit(loading, h * np.array([1, 0.03])[:, None, None], 0.005)
    _, crc_ok = phy.SICReceiver(loading, grid)(*inputs)
    np.testing.assert_array_equal(to_numpy(crc_ok), [[[1, 0, 1], [0, 0, 0]]] * 2)


def equally_strong(order, payload, turn):
    """Two QPSK layers that reach user "a" with the same power, and the channel."""
    w = np.array([1, np.exp(1j * turn)])[:, None, None].repeat(36, axis=1)
    payloads, orders = [[payload, 0, 0], [0, 0, payload]], {"a": order, "b": (BOTH,)}
    return phy.Loading(TWO_USERS, (A, BOTH), orders, w, np.full((2, 36), 2), payloads), np.ones((2, 36, 1))


def share_decoded(receiver, loading, h, no, **options):
    b, grid, inputs = transmit(loading, h, no, batch_size=10)
    b_hat, _ = receiver(loading, grid, **options)(*inputs)
    return (to_numpy(b_hat)[:, 0] == b).all(axis=1).mean()


@pytest.mark.parametrize("order", [(A, BOTH), (BOTH, A)])
def test_the_joint_receiver_decodes_rates_at_which_both_successive_orders_fail(order):
    # Each layer has 1.2 bit per symbol, and the one decoded first has a capacity under log2(1 + 1).
    loading, h = equally_strong(order, 605, np.pi / 4)
    assert share_decoded(phy.SICReceiver, loading, h, 0.1) == 0
    assert share_decoded(phy.JointReceiver, loading, h, 0.1) == 1


@pytest.mark.parametrize("max_transmissions", [1, 2])
@pytest.mark.parametrize(("receiver", "errors"), [("sic", 2), ("joint", 0)])
def test_an_adaptive_link_decodes_with_the_receiver_that_it_names(receiver, errors, max_transmissions):
    loading, h = equally_strong((BOTH, A), 605, np.pi / 4)
    design = grs.evaluate(TWO_USERS, h, loading.w, layers=loading.layers, no=0.1)
    link = phy.AdaptiveLink(
        TWO_USERS, None, phy.resource_grid(loading), receiver=receiver, max_transmissions=max_transmissions
    )
    item = link.send(design, loading, h, np.random.default_rng(0), link.start_drop())
    assert item.report.user_blocks["a"].failed == errors


def test_more_rounds_decode_what_one_round_cannot():
    loading, h = equally_strong((BOTH, A), 605, np.pi / 4)
    assert share_decoded(phy.JointReceiver, loading, h, 0.16, num_rounds=1) <= 0.4
    assert share_decoded(phy.JointReceiver, loading, h, 0.16) >= 0.8


def test_bad_input_is_refused():
    loading, h = three_layers()
    b, grid, (y, h_hat, _, no) = transmit(loading, h, 0.005)
    receiver, transmitter = phy.SICReceiver(loading, grid), phy.Transmitter(loading, grid)
    for call, message in [
        (lambda: receiver(y[:, :1], h_hat, 0.0, no), "2 users"),
        (lambda: receiver(y, h_hat[:, :, :, :, :2], 0.0, no), "a gain for each layer"),
        (lambda: receiver(y, h_hat, 0.0, np.ones(7)), "must broadcast"),
        (lambda: receiver(y, h_hat, 0.0, 0.0), "no must be finite and above 0"),
        (lambda: receiver(y * np.nan, h_hat, 0.0, no), "finite"),
        (lambda: transmitter(b[:, 1:]), r"\[batch, 471\]"),
        (lambda: transmitter(b * 2), "zeros and ones"),
        (lambda: phy.SICReceiver(three_layers(16)[0], grid), "16 effective subcarriers"),
        (lambda: phy.JointReceiver(loading, grid, num_rounds=0), "num_rounds"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
