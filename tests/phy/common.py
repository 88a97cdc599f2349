"""Small problems for the link's tests."""

import numpy as np
from sionna.phy.ofdm import ResourceGrid

import grs_sionna as grs
from grs_sionna import phy
from grs_sionna.fading import draw_channels, one_ring
from grs_sionna.phy._backend import ON_TORCH

TWO_USERS = grs.Demand({"a": ["news", "film"], "b": ["film", "sport", "weather"]})
A, B, BOTH = frozenset("a"), frozenset("b"), frozenset("ab")


def in_graph(function):
    """`function` as the installed line traces it."""
    if ON_TORCH:
        import torch

        return torch.compile(function, backend="eager")
    import tensorflow as tf

    return tf.function(function)


def band(num_symbols, width, spacing, guards=(0, 0), dc_null=False, prefix=0):
    """A grid without pilots that has `width` effective subcarriers."""
    empty = {"num_guard_carriers": guards, "dc_null": dc_null}
    return ResourceGrid(
        num_symbols, width + sum(guards) + dc_null, spacing, cyclic_prefix_length=prefix, **empty
    )


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def one_layer(num_bits_per_symbol, payload, num_subcarriers=12, **frame):
    """One user and one antenna, with a power of 1 on each subcarrier."""
    w = np.ones((1, num_subcarriers, 1))
    bits = np.broadcast_to(num_bits_per_symbol, (1, num_subcarriers))
    return phy.Loading(grs.Demand({"a": ["film"]}), (A,), {"a": (A,)}, w, bits, [[payload]], **frame)


def three_layers(num_subcarriers=12, **frame):
    """A loading for `TWO_USERS` in which the common layer carries a part of every unit, and its channel.

    The private beams are zero forcing, and 10 dB under the common one at each user.
    """
    h = np.broadcast_to(np.array([[1, 1j], [1, -1j]])[:, None], (2, num_subcarriers, 2))
    w = np.array([[0.15, -0.15j], [0.15, 0.15j], [1, 0]])[:, None].repeat(num_subcarriers, axis=1)
    bits = np.array([4, 2, 2])[:, None].repeat(num_subcarriers, axis=1)
    bits[0, :2] = 0
    order = {"a": (BOTH, A), "b": (BOTH, B)}
    payloads = [[170, 0, 0], [0, 150, 0], [30, 21, 100]]
    return phy.Loading(TWO_USERS, (A, B, BOTH), order, w, bits, payloads, **frame), h


def ring(azimuth_deg=(0, 15), num_subcarriers=24, rng=0, **options):
    return draw_channels(one_ring(4, azimuth_deg, 10), num_subcarriers, rng=rng, **options)
