"""The way from the antennas to the users' resource grids, in the frequency or the time domain."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import fftconvolve
from sionna.phy.channel import (
    ApplyOFDMChannel,
    ApplyTimeChannel,
    GenerateOFDMChannel,
    GenerateTimeChannel,
    OFDMChannel,
    TimeChannel,
    cir_to_time_channel,
)
from sionna.phy.ofdm import OFDMDemodulator, OFDMModulator

from grs_sionna._arrays import Complex, Index, Real, complex_array
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Tensor
from grs_sionna.phy.channels.h_freq import channel_array, check_h_freq, to_h_freq
from grs_sionna.phy.channels.rayleigh import CorrelatedRayleigh
from grs_sionna.phy.grid import Grid, used_subcarriers

_ELEMENTS_AT_ONCE = 2**15  # The resource elements whose channels are drawn in one call.
_SINC_TAIL = 6  # The taps kept on either side of the paths, as in Sionna's own time channel.
_OUTSIDE_PREFIX = 1e-4  # The prior power of a fitted tap outside the prefix, relative to one inside.


class Realization(NamedTuple):
    """A channel `h_freq` in Sionna's layout, and the function that sends resource grids through it."""

    h_freq: Complex
    apply: Callable[[Tensor], Complex]


def realizations(
    channel: Any, grid: Grid, num_slots: int, together: int, time_domain: bool, precision: str
) -> Iterator[Realization]:
    """`realize` in pieces of a multiple of `together` slots, so that memory does not grow with the slots."""
    models = channel_models(channel)
    array = None if models else channel_array(channel)
    for model in models:
        if hasattr(model, "set_topology"):  # Its draws have the batch size of its topology.
            together = math.lcm(together, model(1, 1, 1.0)[0].shape[0])
    step = together * max(_ELEMENTS_AT_ONCE // (together * grid.num_ofdm_symbols * grid.fft_size), 1)
    per_slot = array is not None and array.ndim in (4, 7) and len(array) > 1
    if array is not None and per_slot:
        _check_slots(len(array), num_slots)
    for start in range(0, num_slots, step):
        part = channel if array is None else array[start : start + step] if per_slot else array
        yield realize(part, grid, min(step, num_slots - start), time_domain, precision)


def channel_models(channel: Any) -> list[Any]:
    """The channel models in `channel`; none if it is an array."""
    models = list(channel) if isinstance(channel, Sequence) else [channel]
    for model in models:
        if isinstance(model, OFDMChannel | GenerateOFDMChannel | TimeChannel | GenerateTimeChannel):
            raise ValueError(
                f"the channel must be a ChannelModel, but {type(model).__name__} is a block around one: "
                "pass the channel_model that it was built with, such as a TDL, a UMi or a CorrelatedRayleigh"
            )
    return models if all(map(callable, models)) else []


def realize(channel: Any, grid: Grid, num_slots: int, time_domain: bool, precision: str) -> Realization:
    """Draw or look up the channel of `num_slots` slots. `Link` describes the forms of `channel`."""
    if models := channel_models(channel):
        if time_domain:
            return _through_taps(*_draw_taps(models, grid, num_slots), grid, precision)
        h_freq = _all_users([_draw_h_freq(model, grid, num_slots) for model in models])
    else:
        h_freq = given_h_freq(channel_array(channel), grid, num_slots)
        if (found := h_freq.shape[5]) not in (1, grid.num_ofdm_symbols):
            raise ValueError(f"the channel must hold 1 or {grid.num_ofdm_symbols} symbols, got {found}")
        if time_domain:
            return _through_taps(*_fit_taps(h_freq, grid), grid, precision)
    block = ApplyOFDMChannel(precision=precision)
    return Realization(h_freq, lambda x: backend.to_numpy(block(x, backend.as_complex(h_freq, precision))))


def _draw_h_freq(model: Any, grid: Grid, num_slots: int) -> Complex:
    generate = GenerateOFDMChannel(model, grid, **backend.like(model))
    batches = _batches(lambda: (generate(num_slots),), num_slots)
    return np.concatenate([backend.to_numpy(h_freq) for (h_freq,) in batches])


def _draw_paths(model: Any, grid: Grid, num_slots: int, num_steps: int) -> list[tuple[Tensor, Tensor]]:
    """Each slot's `a` and `tau`, with a batch axis of length 1."""
    # Block fading needs no rate, and with one it would warn of late paths, which are all kept here.
    rate = None if isinstance(model, CorrelatedRayleigh) else grid.bandwidth
    batches = _batches(lambda: model(num_slots, num_steps, rate), num_slots)
    return [(a[s : s + 1], tau[s : s + 1]) for a, tau in batches for s in range(a.shape[0])]


def _batches(draw: Callable[[], Sequence[Tensor]], num_slots: int) -> list[Sequence[Tensor]]:
    """Draw until every slot has a channel. UMi, UMa and RMa always give the batch of their topology."""
    first = draw()
    size = first[0].shape[0]
    if num_slots % size:
        raise ValueError(
            f"the channel model draws {size} slots at a time, which does not divide the {num_slots} that are "
            f"sent. Set a topology whose batch size is 1 or {num_slots}"
        )
    return [first, *(draw() for _ in range(num_slots // size - 1))]


def _all_users(draws: Sequence[Tensor]) -> Complex:
    for draw in draws:
        check_h_freq(draw.shape, num_antennas=draws[0].shape[4])
    if len(rx_antennas := {int(draw.shape[2]) for draw in draws}) > 1:
        raise ValueError(f"all users must have the same number of antennas, got {sorted(rx_antennas)}")
    return np.concatenate([backend.to_numpy(draw) for draw in draws], axis=1)


def given_h_freq(h: Complex, grid: Grid, num_slots: int) -> Complex:
    """An array as for `Link`, in Sionna's layout."""
    h_freq = complex_array("h_freq", h, ", ".join(["axis"] * 7)) if h.ndim == 7 else to_h_freq(h, grid)
    check_h_freq(h_freq.shape, fft_size=grid.fft_size)
    _check_slots(len(h_freq), num_slots)
    return np.broadcast_to(h_freq, (num_slots, *h_freq.shape[1:]))


def _check_slots(given: int, sent: int) -> None:
    if given not in (1, sent):
        raise ValueError(
            f"the channel must hold 1 slot or all {sent} that are sent, got {given}; set batch_size to fit"
        )


def _draw_taps(models: Sequence[Any], grid: Grid, num_slots: int) -> tuple[Complex, Index]:
    """Taps `[slots, users, rx antennas, 1, antennas, time, lags]` and their lags, from Sionna's models."""
    longest = 2 * grid.fft_size
    num_steps = grid.num_time_samples + longest + 2 * _SINC_TAIL
    paths = [_draw_paths(model, grid, num_slots, num_steps) for model in models]
    delay = max(_last_delay(a, tau) for slots in paths for a, tau in slots) * grid.bandwidth
    if delay > longest:
        raise ValueError(f"a path is {delay:.0f} samples late, but the time domain allows {longest}")
    lags = np.arange(-_SINC_TAIL, int(np.ceil(delay)) + _SINC_TAIL + 1)
    steps = slice(grid.num_time_samples + len(lags) - 1)
    to_taps = partial(cir_to_time_channel, grid.bandwidth, l_min=int(lags[0]), l_max=int(lags[-1]))
    # Slot by slot, since Sionna forms an array over all paths, samples and lags.
    slots = [
        _all_users([to_taps(a[..., steps], tau) for a, tau in slot]) for slot in zip(*paths, strict=True)
    ]
    return np.concatenate(slots), lags


def _last_delay(a: Tensor, tau: Tensor) -> float:
    """The latest path that carries power. UMi, UMa and RMa pad with empty ones that are seconds late."""
    heard = np.asarray(backend.to_numpy(a).any(axis=-1))
    delays = backend.to_numpy(tau)
    if delays.ndim == 4:  # The same for all antennas.
        heard = np.asarray(heard.any(axis=(2, 4)))
    return float(np.max(delays * heard))


def _fit_taps(h_freq: Complex, grid: Grid) -> tuple[Complex, Index]:
    """The taps that give `h_freq` on the used subcarriers, with little energy outside the cyclic prefix.

    Without empty carriers there is no choice, and they are the inverse DFT.
    """
    if (h_freq != h_freq[..., :1, :]).any():
        raise ValueError(
            "the time domain needs a channel that holds still over the slot. Only `Link` can send through "
            "one that moves, and only if it is a ChannelModel"
        )
    used, lags = used_subcarriers(grid), np.arange(grid.fft_size) - grid.fft_size // 4
    h, dft = h_freq[..., :1, used], _dft(grid, lags)[:, used]
    delay = lags - _best_window(h @ dft.conj().T, lags, grid.cyclic_prefix_length)
    prior = np.where((delay >= 0) & (delay <= grid.cyclic_prefix_length), 1.0, _OUTSIDE_PREFIX)
    weighted = dft.conj().T * prior
    return h @ np.linalg.solve(weighted @ dft, weighted), lags


def _through_taps(taps: Complex, lags: Index, grid: Grid, precision: str) -> Realization:
    prefix, num_samples = grid.cyclic_prefix_length, grid.num_time_samples
    start = _best_window(taps, lags, prefix)
    first = start - lags[0]
    is_static = taps.shape[5] == 1
    middles = first + prefix + grid.fft_size // 2 + np.arange(0, num_samples, prefix + grid.fft_size)

    def apply(x: Tensor) -> Complex:
        samples = OFDMModulator(prefix, precision=precision)(x)
        if is_static:  # Much quicker than Sionna's block, which is made for taps that change.
            sent = backend.to_numpy(samples)[:, None, None]
            received = fftconvolve(sent, taps[..., 0, :], axes=-1).sum(axis=(3, 4))
        else:
            block = ApplyTimeChannel(num_samples, len(lags), precision=precision)
            received = backend.to_numpy(block(samples, backend.as_complex(taps, precision)))
        window = backend.as_complex(received[..., first : first + num_samples], precision)
        y = OFDMDemodulator(grid.fft_size, 0, prefix, precision=precision)(window)
        return np.asarray(backend.to_numpy(y) * _dft(grid, np.array([start]))[0])

    return Realization((taps if is_static else taps[..., middles, :]) @ _dft(grid, lags), apply)


def _best_window(taps: Complex, lags: Index, prefix: int) -> int:
    """The lag on which the receivers synchronise: from there, the prefix covers the most energy."""
    energy: Real = (np.abs(taps) ** 2).sum(axis=(2, 3, 4, 5), dtype=np.float64)
    profile = (energy / np.maximum(energy.sum(axis=-1, keepdims=True), 1e-300)).sum(axis=(0, 1))
    covered = np.convolve(profile, np.ones(prefix + 1))[prefix:]
    return int(lags[np.argmax(covered)])


def _dft(grid: Grid, lags: Index) -> Complex:
    """The response of each lag on each FFT bin: `[lags, fft_size]`."""
    bins = np.arange(grid.fft_size) - grid.fft_size // 2
    return np.asarray(np.exp(-2j * np.pi * np.outer(lags, bins) / grid.fft_size))
