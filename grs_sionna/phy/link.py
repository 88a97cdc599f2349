"""The whole link: transmitter, precoder, channel, noise, channel estimation and receivers."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.ofdm import LSChannelEstimator

from grs_sionna._arrays import Bits, Complex, choice, count, number
from grs_sionna.coding.block_code import Decoded
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor
from grs_sionna.phy.beamforming.precoder import LayerPrecoder
from grs_sionna.phy.channels.h_freq import check_h_freq, from_h_freq
from grs_sionna.phy.channels.propagation import Realization, realizations
from grs_sionna.phy.decoding import frame_of
from grs_sionna.phy.exchange import exchange, layer_gains, white_noise
from grs_sionna.phy.frame import grid as grids
from grs_sionna.phy.frame.loading import Loading
from grs_sionna.phy.frame.report import Report, Scoreboard
from grs_sionna.phy.receiver import JointReceiver, SICReceiver
from grs_sionna.phy.transmitter import Transmitter

RECEIVERS = {"sic": SICReceiver, "joint": JointReceiver}

_Outcome = tuple[Bits, list[dict[int, Decoded]]]
"""A frame, and what each user decoded of it."""


class Link(Block):
    """Sends random messages. `run` reports goodput and block errors, and calling the block suits `sim_ber`.

    The block runs eagerly. Messages and noise come from Sionna's `config.np_rng`, so that `config.seed` gives
    the same ones on TensorFlow and on PyTorch.

    Args:
        loading: what to send.
        channel: one of
            - a Sionna `ChannelModel` of a downlink, or a list of models whose users are put side by side;
            - `h_freq`, `[slots, users, 1, 1, antennas, symbols, fft_size]`;
            - `[users, subcarriers, antennas]` or `[slots, users, subcarriers, antennas]`.
            An array has one slot, or `batch_size * loading.num_slots`. No channel is normalised.
        resource_grid: a grid for the loading; by default a bare one. If it has pilots, the users estimate
            each layer's gain by least squares. Otherwise they know it. Pilots that leave out subcarriers,
            as Sionna's Kronecker pattern does, need beams that are the same on all subcarriers.
        receiver: "sic" or "joint".
        beams: a function from the channels `[slots, users, subcarriers, antennas]` to the beams
            `[slots, layers, subcarriers, antennas]`. By default all slots have the loading's beams.
        time_domain: whether to send time samples with a cyclic prefix through the channel's impulse response.
        precision: "single", "double", or None for Sionna's `config.precision`.

    Inputs:
        batch_size: the number of frames.
        ebno_db: the energy that the loading's beams spend on data, per payload bit, over the noise power.

    Outputs:
        b, b_hat: the bits that each user asked for, user after user, as sent and as decoded: `[batch, bits]`.

    Attributes:
        transmitter, precoder, receiver: the link's blocks.
    """

    def __init__(
        self,
        loading: Loading,
        channel: Any,
        resource_grid: grids.Grid | None = None,
        *,
        receiver: str = "sic",
        beams: Callable[[Complex], Tensor] | None = None,
        time_domain: bool = False,
        precision: str | None = None,
    ) -> None:
        super().__init__(precision=precision)
        grid = grids.resource_grid(loading, precision=precision) if resource_grid is None else resource_grid
        self.loading, self.resource_grid = loading, grid
        self.transmitter = Transmitter(loading, grid, precision=self.precision)
        self.precoder = LayerPrecoder(grid, loading.w, precision=self.precision)
        self.receiver = RECEIVERS[choice("receiver", receiver, RECEIVERS)](loading, grid, precision=precision)
        self._has_pilots = grid.num_ofdm_symbols > loading.num_symbols
        # Only the time domain and pilots of the caller's own need Sionna's OFDM blocks, which are slower.
        self._needs_blocks = time_domain or (self._has_pilots and not grids.has_own_pilots(grid, loading))
        self._estimator = None
        if self._has_pilots and self._needs_blocks:
            self._estimator = LSChannelEstimator(grid, precision=self.precision)
        self._channel, self._beams, self._time_domain = channel, beams, time_domain

    def call(self, batch_size: int, ebno_db: float) -> tuple[Tensor, Tensor]:
        loading, demand = self.loading, self.loading.demand
        power = (np.abs(loading.w[loading.active]) ** 2).sum()
        energy_per_bit = power * loading.num_symbols * loading.num_slots / loading.num_bits
        no = energy_per_bit / 10 ** (float(backend.to_numpy(ebno_db)) / 10)
        wanted = demand.membership(demand.units)[:, loading.layout.unit_of_bit]
        sent, found = [], []
        for frame, decoded in self._frames(no, backend.to_numpy(batch_size).item(), config.np_rng):
            sent.append(np.hstack([frame[own] for own in wanted]))
            found.append(
                np.hstack([frame_of(loading, x)[own] for x, own in zip(decoded, wanted, strict=True)])
            )
        return backend.as_real(sent, self.precision), backend.as_real(found, self.precision)

    def run(self, no: float, batch_size: int = 1, *, rng: np.random.Generator | None = None) -> Report:
        """Send `batch_size` frames with the noise power `no` on each subcarrier, and count what arrived.

        `rng` gives the messages and the noise, in place of Sionna's `config.np_rng`.
        """
        scoreboard = Scoreboard(self.loading)
        for frame, decoded in self._frames(no, batch_size, config.np_rng if rng is None else rng):
            scoreboard.add(frame, decoded)
        return scoreboard.report()

    def _frames(self, no: float, batch_size: int, rng: np.random.Generator) -> Iterator[_Outcome]:
        loading, grid, no = self.loading, self.resource_grid, number("no", no)
        num_slots = count("batch_size", batch_size) * loading.num_slots
        # The noise has a stream of its own, so that all schemes of a comparison can meet the same noise.
        for_bits, for_noise = rng.spawn(2)
        # A caller's function gets the channels of the whole batch at once.
        together = num_slots if self._beams else loading.num_slots
        for part in realizations(self._channel, grid, num_slots, together, self._time_domain, self.precision):
            if part.h_freq.shape[1] != len(loading.demand.users):
                raise ValueError(
                    f"the channel must have {len(loading.demand.users)} users, got {part.h_freq.shape[1]}"
                )
            given = None if self._beams is None else self._beams(from_h_freq(part.h_freq, grid))
            w = backend.to_numpy(self.precoder.checked_beams(given, part.h_freq))
            check_h_freq(part.h_freq.shape, num_antennas=w.shape[-1])
            if w.shape[-3] != len(loading.layers):
                raise ValueError(f"the beams must be for {len(loading.layers)} layers, got {w.shape[-3]}")
            shape = (len(part.h_freq) // loading.num_slots, loading.num_bits)
            frames = for_bits.integers(0, 2, shape, dtype=np.uint8)
            send = self._through_blocks if self._needs_blocks else self._directly
            yield from zip(frames, send(frames, part, w, no, for_noise), strict=True)

    def _directly(
        self, frames: Bits, channel: Realization, w: Complex, no: float, rng: np.random.Generator
    ) -> Iterator[list[dict[int, Decoded]]]:
        loading, used = self.loading, grids.used_subcarriers(self.resource_grid)
        beams = np.broadcast_to(w, (len(channel.h_freq), *w.shape[-3:]))
        noise, strategy = np.full(len(loading.demand.users), no), self.receiver.strategy
        for index, frame in enumerate(frames):
            slots = slice(index * loading.num_slots, (index + 1) * loading.num_slots)
            gain = layer_gains(np.moveaxis(channel.h_freq[slots, :, 0, 0][..., used], 2, -1), beams[slots])
            yield exchange(loading, frame, gain, noise, pilots=self._has_pilots, strategy=strategy, rng=rng)

    def _through_blocks(
        self, frames: Bits, channel: Realization, w: Complex, no: float, rng: np.random.Generator
    ) -> Iterator[list[dict[int, Decoded]]]:
        y = channel.apply(self.precoder(self.transmitter(frames), w))
        y = y + np.sqrt(no) * white_noise(y.shape, rng)  # It is the same after the demodulator's unitary FFT.
        if self._estimator is None:
            h_hat, err_var = self.precoder.effective_channel(channel.h_freq, w), 0.0
        else:
            grids.check_pilots_reach(self.resource_grid, self.loading, w)
            h_hat, err_var = self._estimator(
                backend.as_complex(y, self.precision), backend.as_real(no, self.precision)
            )
        yield from self.receiver.decode_frames(y, h_hat, err_var, no)
