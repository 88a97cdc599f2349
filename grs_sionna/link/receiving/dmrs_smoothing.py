"""From received DMRS to each layer's gain on the whole slot, by LMMSE filters that the pilots choose.

Inside a window, a layer's gain is taken to be a Gaussian field, whose covariance is its power times a
correlation over frequency and one over time. A user first removes its mean delay and Doppler shift. It then
takes, for each layer, the power, delay spread and Doppler spread under which the pilots are likeliest.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import j0

from grs_sionna._arrays import Complex, Index, Real
from grs_sionna.link.frame.dmrs import Dmrs, windows
from grs_sionna.link.receiving.uneven_noise import even_windows
from grs_sionna.splitting.hardware import RESOURCE_BLOCK

_DELAY_SPREADS = np.array([0, *(0.002 * 2.0 ** np.arange(9))])
"""In radians per subcarrier. At 30 kHz they reach from 10 ns to 2.7 microseconds."""
_ROUGH_SPREADS = np.array([1.0, 2.5, 1e6])
"""Further ones for pilots on every subcarrier. The last stands for independent subcarriers."""
_DOPPLERS = np.array([0, 0.006, 0.012, *(0.025 * 2 ** (np.arange(8) / 2))])
"""The largest shift, in radians per symbol. At 30 kHz and 3.5 GHz they reach from 8 to 390 km/h."""
_POWERS = np.array([2, 1.4, 1, 0.7, 0.5, 0.25, 0.06, 0.01])
"""Relative to a first guess from the pilots' mean power."""
_EVIDENCE = 3.0
"""A mean delay or shift is removed only if it raises the log-likelihood by this much."""


class _Bank(NamedTuple):
    """The correlations along one axis, one for each spread, in the eigenvectors of those between pilots.

    Attributes:
        strengths: the eigenvalues, `[spreads, modes]`.
        analysis: from pilots to modes, `[spreads, modes, pilots]`.
        synthesis: the correlation of each place with each mode, `[spreads, places, modes]`.
    """

    strengths: Real
    analysis: Real
    synthesis: Real


class _Windows(NamedTuple):
    """The windows of one layer that have the same shape.

    Attributes:
        subcarriers: `[windows, width]`.
        offsets: the FFT bins from a window's start, `[width]`.
        comb: which of those have pilots.
        heard: least-squares estimates with errors of unit power, `[users, windows, positions, pilots]`.
    """

    subcarriers: Index
    offsets: Index
    comb: slice
    heard: Complex

    @property
    def bank(self) -> _Bank:
        return _over_frequency(tuple(self.offsets.tolist()), self.comb.start, self.comb.step)


class _Choice(NamedTuple):
    """Each user's model of a layer: the indices of its spreads in the banks, and its power. All `[users]`."""

    doppler: Index
    delay: Index
    power: Real


def estimate(
    dmrs: Dmrs, y: Complex, no: Real, w: Complex, symbols: Index, doppler: Real | None = None
) -> tuple[Complex, Real]:
    """Each layer's gain and the variance of its error, both `[users, symbols, layers, subcarriers]`.

    The estimates are scaled to be unbiased, as `GainEstimate.of` expects, which shrinks them again.
    Those of least squares have one symbol for all.

    Args:
        y: the pilot symbols of one slot, `[users, pilot symbols, subcarriers]`.
        no: `[users]` or `[users, subcarriers]`.
        w: the beams. They only say where the bundles are, which NR signals to its users.
        symbols: the OFDM symbols for which the gains are wanted.
        doppler: each user's largest shift in radians per symbol, if it need not find that from the pilots.
    """
    no = no.reshape(len(no), -1)
    if dmrs.is_least_squares(w):
        gains = np.einsum("upn,lpn->uln", y, dmrs.values.conj()) / dmrs.boost
        return gains[:, None], (no[:, None] / dmrs.boost * dmrs.active)[:, None]
    layers, units = [], []
    for g, bundles in enumerate(windows(dmrs.active, w, dmrs.is_nr)):
        places, even = even_windows(bundles, no, RESOURCE_BLOCK if dmrs.is_nr else 1)
        units.append(np.sqrt(even / dmrs.boost)[:, None])
        heard = y[:, dmrs.rows[g]] * dmrs.values[g, dmrs.rows[g]].conj() / (dmrs.boost * units[g])
        layers.append(_gather(dmrs, g, places, heard))
    h_hat = np.zeros((len(y), len(symbols), *dmrs.active.shape), dtype=np.complex128)
    err_var = np.zeros(h_hat.shape)
    if not any(layers):
        return h_hat, err_var
    is_told = doppler is not None and dmrs.positions > 1
    delay, shift = _mean_delay(dmrs, layers), np.zeros(len(y)) if is_told else _mean_shift(dmrs, layers)
    # A single position shows no movement, so the channel is then taken to be still.
    dopplers = _DOPPLERS[:1] if dmrs.positions == 1 else _DOPPLERS if doppler is None else doppler
    for g, groups in enumerate(layers):
        if not groups:
            continue
        times = dmrs.symbols[dmrs.rows[g]]
        in_time = _over_time(tuple(times.tolist()), tuple(symbols.tolist()), tuple(dopplers.tolist()))
        groups = [_centred(group, delay, _phases(shift, times)) for group in groups]
        choice = _likeliest(groups, in_time, [_mode_powers(group, in_time) for group in groups], is_told)
        for group in groups:
            weights, explained = _weights(group, in_time, choice)
            gain = _smooth(group, in_time, choice, weights)
            turned = _phases(shift, symbols)[:, :, None] * _phases(delay, group.offsets)[:, None]
            h_hat[:, :, g, group.subcarriers] = gain * (turned / explained)[:, :, None]
            err_var[:, :, g, group.subcarriers] = _variance(choice, explained)[:, :, None]
        h_hat[:, :, g] *= units[g]
        err_var[:, :, g] *= units[g] ** 2
    return h_hat, err_var


def estimate_slots(dmrs: Dmrs, y: Complex, no: Real, w: Complex) -> tuple[Complex, Real]:
    """`estimate` with an axis of slots in front of all, as `[slots, users, layers, symbols, subcarriers]`."""
    symbols = np.arange(dmrs.num_symbols)
    slots = [estimate(dmrs, *slot, symbols) for slot in zip(y, no, w, strict=True)]
    shape = (*y.shape[:2], len(dmrs.active), dmrs.num_symbols, y.shape[-1])
    h_hat, err_var = (np.broadcast_to(np.stack(x).swapaxes(2, 3), shape) for x in zip(*slots, strict=True))
    return h_hat, err_var


def expected_error(dmrs: Dmrs, gain: Complex, w: Complex) -> Real:
    """The mean of the variance that `estimate` gives each layer, `[users, layers]`, with no noise drawn.

    `gain`, `[users, layers, subcarriers]`, is in units of the noise and holds still over the slot.
    """
    # Over a still channel the positions add up to one that has the energy of all.
    energy = dmrs.boost * dmrs.positions
    if dmrs.is_least_squares(w):
        return np.full(gain.shape[:2], 1 / energy)
    layers = [
        _gather(dmrs, g, places, np.sqrt(energy) * gain[:, None, g])
        for g, places in enumerate(windows(dmrs.active, w, dmrs.is_nr))
    ]
    errors = np.zeros(gain.shape[:2])
    if not any(layers):
        return errors
    delay, still = _mean_delay(dmrs, layers), _over_time((0,), (0,), (0.0,))
    for g, groups in enumerate(layers):
        if groups:
            groups = [_centred(group, delay, np.ones((1, 1), dtype=np.complex128)) for group in groups]
            choice = _likeliest(groups, still, [_mode_powers(group, still) + 1 for group in groups])
            means = [
                _variance(choice, _weights(group, still, choice)[1]).mean(axis=(1, 2)) for group in groups
            ]
            sizes = [group.subcarriers.size for group in groups]
            errors[:, g] = np.average(means, axis=0, weights=sizes) / energy
    return errors


def _gather(dmrs: Dmrs, g: int, places: list[tuple[int, int]], heard: Complex) -> list[_Windows]:
    """Sort a layer's estimates `[users, positions, subcarriers]` into its windows."""
    comb, bins = slice(int(dmrs.teeth[g]), None, dmrs.comb), dmrs.bins.tolist()
    starts: dict[tuple[int, int], list[int]] = {}
    for start, width in places:
        # The one window that spans a DC null has a shape of its own.
        starts.setdefault((width, bins[start + width - 1] - bins[start]), []).append(start)
    groups = []
    for (width, _), alike in starts.items():
        subcarriers = np.add.outer(alike, np.arange(width))
        offsets = dmrs.bins[subcarriers[0]] - bins[alike[0]]
        groups.append(_Windows(subcarriers, offsets, comb, heard[:, :, subcarriers[:, comb]].swapaxes(1, 2)))
    return groups


def _mean_delay(dmrs: Dmrs, layers: list[list[_Windows]]) -> Real:
    """The turn of each user's phase from one subcarrier to the next, `[users]`."""
    series = [(group.heard, group.offsets[group.comb]) for groups in layers for group in groups]
    return _turn(series, min(np.pi / dmrs.comb, 1.0))


def _mean_shift(dmrs: Dmrs, layers: list[list[_Windows]]) -> Real:
    """The turn of each user's phase from one symbol to the next, `[users]`."""
    series = [
        (group.heard.swapaxes(2, 3), dmrs.symbols[rows])
        for groups, rows in zip(layers, dmrs.rows, strict=True)
        for group in groups
    ]
    return _turn(series, np.pi / np.diff(series[0][1]).max(initial=1))


def _turn(series: Sequence[tuple[Complex, Index]], limit: float) -> Real:
    """The peak of the summed periodograms of values `[users, ..., places]`, in radians up to `limit`."""
    num_users, num_lags = len(series[0][0]), max(int(np.ptp(places)) for _, places in series) + 1
    correlation = np.zeros((num_lags, num_users), dtype=np.complex128)
    for values, places in series:
        rows = values.reshape(num_users, -1, len(places))
        products = rows.swapaxes(1, 2) @ rows.conj() / len(places)
        later, earlier = np.nonzero(places[:, None] > places)
        np.add.at(correlation, places[later] - places[earlier], products[:, later, earlier].T)
    turns, gains = _turns(num_lags, limit)
    evidence = (gains @ correlation).real
    return np.where(evidence.max(axis=0) > _EVIDENCE, turns[evidence.argmax(axis=0)], 0.0)


@lru_cache(maxsize=32)
def _turns(num_lags: int, limit: float) -> tuple[Real, Complex]:
    """Turns that lie closest near 0, and what each lag adds to their periodogram over that of 0."""
    steps = np.linspace(-1, 1, 513)
    turns = limit * steps * np.abs(steps)
    return turns, 2 * (_phases(-turns, np.arange(num_lags)) - 1)


def _phases(turns: Real, places: Index) -> Complex:
    return np.asarray(np.exp(1j * np.outer(turns, places)))


def _centred(group: _Windows, delay: Real, over_time: Complex) -> _Windows:
    phases = over_time[:, :, None] * _phases(delay, group.offsets[group.comb])[:, None]
    return group._replace(heard=group.heard * phases.conj()[:, None])


def _mode_powers(group: _Windows, in_time: _Bank) -> Real:
    """The mean over the windows, `[users, dopplers, modes in time, delays, modes in frequency]`."""
    num_users, num_windows, num_positions, num_pilots = group.heard.shape
    analysis = group.bank.analysis
    modes = group.heard.reshape(-1, num_pilots) @ analysis.reshape(-1, num_pilots).T
    modes = modes.reshape(num_users, num_windows, num_positions, -1)
    between_positions = np.einsum("uwpf,uwqf->upqf", modes, modes.conj()).real / num_windows
    pairs = in_time.analysis[..., :, None] * in_time.analysis[..., None, :]
    powers = pairs.reshape(-1, num_positions**2) @ between_positions.reshape(num_users, num_positions**2, -1)
    return np.asarray(powers.reshape(num_users, *in_time.strengths.shape, *analysis.shape[:2]))


def _likeliest(
    groups: list[_Windows], in_time: _Bank, mode_powers: list[Real], is_told: bool = False
) -> _Choice:
    """If the users are told their Doppler, `in_time` has that of each user."""
    sizes = [group.heard[0].size for group in groups]
    mean = np.average([heard[:, 0, :, 0].mean(axis=(1, 2)) for heard in mode_powers], axis=0, weights=sizes)
    # The mean power cannot tell a weaker layer than this from noise, though the likelihood can.
    powers = np.outer(np.maximum(mean - 1, 2 / np.sqrt(sum(sizes))), _POWERS)
    cost = np.zeros((*powers.shape, len(in_time.strengths), len(groups[0].bank.strengths)))
    for group, heard in zip(groups, mode_powers, strict=True):
        expected = 1 + np.multiply.outer(powers, np.multiply.outer(in_time.strengths, group.bank.strengths))
        cost += len(group.subcarriers) * np.einsum(
            "ugdpsm->ugds", np.log(expected) + heard[:, None] / expected
        )
    if is_told:
        cost = np.where(np.eye(len(cost), dtype=bool)[:, None, :, None], cost, np.inf)
    level, doppler, delay = np.unravel_index(cost.reshape(len(cost), -1).argmin(axis=1), cost.shape[1:])
    return _Choice(doppler, delay, powers[np.arange(len(powers)), level])


def _weights(group: _Windows, in_time: _Bank, choice: _Choice) -> tuple[Real, Real]:
    """The filter's weight on each mode, `[users, modes in time, modes in frequency]`.

    Also returns the share of the gain's power that the filter explains, `[users, symbols, width]`.
    """
    bank, prior = group.bank, choice.power[:, None, None]
    strengths = in_time.strengths[choice.doppler][:, :, None] * bank.strengths[choice.delay][:, None]
    weights = prior / (1 + prior * strengths)
    over_time, over_frequency = in_time.synthesis[choice.doppler], bank.synthesis[choice.delay]
    return weights, np.clip(over_time**2 @ weights @ over_frequency.swapaxes(1, 2) ** 2, 1e-9, 1.0)


def _variance(choice: _Choice, explained: Real) -> Real:
    """That of the error of the LMMSE estimate, once it is divided by `explained` to be unbiased."""
    return np.asarray(choice.power[:, None, None] * (1 / explained - 1))


def _smooth(group: _Windows, in_time: _Bank, choice: _Choice, weights: Real) -> Complex:
    """The LMMSE estimate, `[users, symbols, windows, width]`."""
    bank, (num_users, num_windows, num_positions, _) = group.bank, group.heard.shape
    by_position = group.heard.swapaxes(1, 2).reshape(num_users, num_positions, -1)
    modes = (in_time.analysis[choice.doppler] @ by_position).reshape(
        num_users, num_positions, num_windows, -1
    )
    modes = modes @ bank.analysis[choice.delay].swapaxes(1, 2)[:, None]
    across = (modes * weights[:, :, None]) @ bank.synthesis[choice.delay].swapaxes(1, 2)[:, None]
    gain = in_time.synthesis[choice.doppler] @ across.reshape(num_users, num_positions, -1)
    return np.asarray(gain.reshape(num_users, -1, *group.subcarriers.shape))


@lru_cache(maxsize=256)
def _over_frequency(offsets: tuple[int, ...], tooth: int, comb: int) -> _Bank:
    """For delays with a Laplace distribution, whose long tails allow for late paths."""
    lags = np.subtract.outer(offsets, offsets)
    spreads = np.append(_DELAY_SPREADS, _ROUGH_SPREADS) if comb == 1 else _DELAY_SPREADS
    correlation = 1 / (1 + np.multiply.outer(spreads, lags[:, tooth::comb]) ** 2 / 2)
    return _bank(correlation[:, tooth::comb], correlation)


@lru_cache(maxsize=64)
def _over_time(pilots: tuple[int, ...], symbols: tuple[int, ...], dopplers: tuple[float, ...]) -> _Bank:
    """For Jakes' spectrum."""
    return _bank(*(j0(np.multiply.outer(dopplers, np.subtract.outer(x, pilots))) for x in (pilots, symbols)))


def _bank(between_pilots: Real, with_pilots: Real) -> _Bank:
    strengths, vectors = np.linalg.eigh(between_pilots)
    # At a high SNR the filter would amplify the modes that are only rounding errors.
    is_real = strengths > 1e-12
    return _Bank(strengths * is_real, vectors.swapaxes(1, 2), with_pilots @ vectors * is_real[:, None])
