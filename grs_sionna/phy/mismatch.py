"""Warnings for a link whose bits meet another channel than the one that they were loaded for."""

import warnings

import numpy as np

from grs_sionna._arrays import Complex, Index, Mask, Real, power
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.receiving.equalization import Equalizer, covariance
from grs_sionna.optimizer.axes import antennas_as_users

_LEAST_CARRIED = 0.5
"""The share of its payload that a loading gets through, without noise, in any but a freak draw."""
_MOST_ASTRAY = 0.1
_MOST_DRIFT = 0.25
"""Interference of this share of the noise costs 1 dB."""


def warn_of_other_channel(loading: Loading, h: Complex) -> None:
    """Warn if the loading's beams were made for another than `h`, as `from_h_freq` gives it.

    A loading does not know its channel. The sign is interference that no SNR would overcome, which a loading
    from statistics or from an estimate has allowed for.
    """
    h, w = antennas_as_users(h, loading.rx_antennas), loading.sent_streams.beams(loading.w)
    if loading.layers and _share_carried(loading, h, w) < _LEAST_CARRIED and not _could_be_own(w, h):
        warnings.warn(
            "the loading's beams seem to have been made for another channel: on this one, interference "
            "would block most of its bits even without noise. Use AdaptiveLink to design for each channel, "
            "pass beams=, or design from statistics with optimize_ergodic",
            stacklevel=2,
        )


def _share_carried(loading: Loading, h: Complex, w: Complex) -> float:
    """A bound on the share of the payload that arrives if each user meets only the layers of others."""
    sent, users = loading.sent_streams, loading.demand.users
    w = w * sent.active[..., None]
    gain = h.swapaxes(1, 2) @ w.transpose(1, 2, 0)  # [slots, subcarriers, rx antennas of all, streams]
    is_member = loading.demand.membership(loading.layers)
    decodes = is_member[:, sent.layer]
    if h.shape[1] == len(users):
        interference = (power(gain) * ~decodes).sum(axis=3, keepdims=True) + 1e-300
        bits = np.log2(power(gain) + interference) - np.log2(interference)
    else:
        by_user = zip(np.split(gain.transpose(2, 3, 0, 1), len(users)), decodes, strict=True)
        bits = np.stack([_after_nulling(own, wanted, sent.layer) for own, wanted in by_user]).transpose(
            2, 3, 0, 1
        )
    most = sent.from_columns(loading.num_bits_per_symbol.reshape(len(loading.layers), -1))
    by_stream = np.minimum(bits, most.T[:, None]).mean(axis=0).sum(axis=0)
    at_users = by_stream @ (sent.layer[:, None] == np.arange(len(loading.layers)))
    carried = np.where(is_member, at_users, np.inf).min(axis=0) * loading.num_symbols * loading.num_slots
    return float(np.minimum(carried, loading.payloads.sum(axis=1)).sum() / loading.num_bits)


def _after_nulling(gain: Complex, wanted: Mask, layer: Index) -> Real:
    """Each stream's bits beside those not `wanted`, for `[rx antennas, streams, slots, subcarriers]`."""
    floor = np.full((len(gain), 1, 1), 1e-9 * power(gain).max() + 1e-100)
    rest = covariance(floor, [gain[:, ~wanted]])
    sinrs = [Equalizer.of(gain[:, layer == g], rest).sinr for g in np.unique(layer)]
    return np.log2(1 + np.concatenate(sinrs))


def _could_be_own(w: Complex, h: Complex) -> bool:
    """Whether `h` is one channel, and the beams send hardly any power where none of its users listens."""
    if (h != h[0]).any():
        return False
    channel, beams = h[0].swapaxes(0, 1), w.transpose(1, 2, 0)
    astray = beams - np.linalg.pinv(channel) @ channel @ beams
    return bool(power(astray).sum() <= _MOST_ASTRAY * power(beams).sum())


def warn_of_movement(h: Complex, snr: float | Real) -> None:
    """Warn if a `Slot`'s channel moves so far from its start that margins for the start do not hold.

    `snr` is that of a channel of gain 1.
    """
    if h.shape[2] == 1:
        return
    channel = h[0].reshape(*h.shape[1:4], -1)
    start, axes = channel[:, :1], (1, 2, 3)
    # The distance from the start, apart from a turn of the phase, which changes no SINR.
    overlap = np.abs((channel * start.conj()).mean(axis=3)).mean(axis=(1, 2))
    gain = power(start).mean(axis=axes)
    drift = power(channel).mean(axis=axes) + gain - 2 * overlap
    if (drift > _MOST_DRIFT * np.minimum(1 / snr, gain) + 1e-9 * gain).any():
        warnings.warn(
            "the channel moves within the slot, but without mobility= the margins allow only for its start, "
            "so blocks may fail more often than target_bler. Pass a Mobility with the users' speed",
            stacklevel=2,
        )
