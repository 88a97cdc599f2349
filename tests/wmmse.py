"""WMMSE for a weighted sum of unicast rates (Shi, Razaviyayn, Luo and He, 2011), in plain NumPy."""

import numpy as np

from tests.plain import rayleigh


def adjoint(x):
    return x.conj().swapaxes(-1, -2)


def wmmse(h, weights, power, no, streams, num_starts=3, num_steps=120):
    """The best weighted sum of all starts, which run side by side: one matched, and the others random.

    `h` is `[users, subcarriers, rx antennas, antennas]`.
    """
    num_users, width, size, num_antennas = h.shape
    w = rayleigh(0, num_starts, num_users, width, num_antennas, streams)
    w[0] = adjoint(np.linalg.svd(h)[2])[..., :streams]
    priority = np.asarray(weights)[:, None, None, None]
    for _ in range(num_steps):
        w *= np.sqrt(power / (np.abs(w) ** 2).sum(axis=(1, 2, 3, 4), keepdims=True))
        sent = (w @ adjoint(w)).sum(axis=1, keepdims=True)
        receivers = np.linalg.solve(h @ sent @ adjoint(h) + no * np.eye(size), h @ w)
        precisions = np.linalg.inv(np.eye(streams) - adjoint(receivers) @ h @ w)
        rates = np.linalg.slogdet(precisions)[1].mean(axis=2) / np.log(2)
        # The beams are scaled to full power anyway, which gives the price of power in closed form.
        spread = priority * receivers @ precisions @ adjoint(receivers)
        price = no / power * np.einsum("sknii->s", spread).real[:, None, None, None, None]
        harm = (adjoint(h) @ spread @ h).sum(axis=1, keepdims=True) + price * np.eye(num_antennas)
        w = np.linalg.solve(harm, priority * adjoint(h) @ receivers @ precisions)
    return (rates @ weights).max()


def seeded_problem(seed):
    """The arguments of `wmmse`, with 2 to 4 users and receive antennas, at 0 to 30 dB."""
    rng = np.random.default_rng(seed)
    num_users, size, num_antennas = rng.integers(2, 5), rng.integers(2, 5), rng.choice([2, 4, 8])
    width = rng.choice([1, 2, 6])
    h = rayleigh(seed, num_users, width, size, num_antennas) * rng.uniform(0.4, 1, (num_users, 1, 1, 1))
    weights = rng.uniform(0.5, 2, num_users) if seed % 2 else np.ones(num_users)
    return h, weights, float(width), 10 ** -rng.uniform(0, 3), int(min(size, num_antennas))
