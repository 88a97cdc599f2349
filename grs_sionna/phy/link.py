"""The whole link: transmitter, precoder, channel, noise, channel estimation and receivers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sionna.phy import config
from sionna.phy.ofdm import LSChannelEstimator

from grs_sionna._arrays import Complex, choice, count, number
from grs_sionna.coding.qam import Bits
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor
from grs_sionna.phy.channels.h_freq import from_h_freq
from grs_sionna.phy.channels.propagation import realize
from grs_sionna.phy.decoding import Listener, decode
from grs_sionna.phy.frame import grid as grids
from grs_sionna.phy.frame.loading import Loading
from grs_sionna.phy.precoder import LayerPrecoder
from grs_sionna.phy.receiver import JointReceiver, SICReceiver
from grs_sionna.phy.report import Report, compare
from grs_sionna.phy.transmitter import Transmitter

RECEIVERS = {"sic": SICReceiver, "joint": JointReceiver}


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
            each layer's gain by least squares. Otherwise they know it.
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
        has_pilots = grid.num_ofdm_symbols > loading.num_symbols
        self._estimator = LSChannelEstimator(grid, precision=self.precision) if has_pilots else None
        self._channel, self._beams, self._time_domain = channel, beams, time_domain

    def call(self, batch_size: int, ebno_db: float) -> tuple[Tensor, Tensor]:
        loading, demand = self.loading, self.loading.demand
        power = (np.abs(loading.w[loading.num_bits_per_symbol > 0]) ** 2).sum()
        energy_per_bit = power * loading.num_symbols * loading.num_slots / loading.num_bits
        no = energy_per_bit / 10 ** (float(backend.to_numpy(ebno_db)) / 10)
        b, listeners = self.send(no, backend.to_numpy(batch_size).item(), config.np_rng)
        decode(listeners, self.receiver.strategy, self.precision)
        wanted = demand.membership(demand.units)[:, loading.layout.unit_of_bit]
        sent = np.hstack([b[:, own] for own in wanted])
        found = np.hstack([x.frames()[:, own] for x, own in zip(listeners, wanted, strict=True)])
        return backend.as_real(sent, self.precision), backend.as_real(found, self.precision)

    def run(self, no: float, batch_size: int = 1) -> Report:
        """Send `batch_size` frames with the noise power `no` on each subcarrier, and count what arrived."""
        b, listeners = self.send(no, batch_size, config.np_rng)
        decode(listeners, self.receiver.strategy, self.precision)
        return compare(self.loading, b, listeners)

    def send(self, no: float, batch_size: int, rng: np.random.Generator) -> tuple[Bits, list[Listener]]:
        """The frames, and each user's view of them before decoding. Not a stable interface."""
        loading, grid, no = self.loading, self.resource_grid, number("no", no)
        num_slots = count("batch_size", batch_size) * loading.num_slots
        h_freq, propagate = realize(self._channel, grid, num_slots, self._time_domain, self.precision)
        if h_freq.shape[1] != len(loading.demand.users):
            raise ValueError(
                f"the channel must have {len(loading.demand.users)} users, got {h_freq.shape[1]}"
            )
        w = None if self._beams is None else self._beams(from_h_freq(h_freq, grid))
        h_hat, err_var = self.precoder.effective_channel(h_freq, w), 0.0

        # The noise has a stream of its own, so that all schemes of a comparison can meet the same noise.
        for_bits, for_noise = rng.spawn(2)
        b = for_bits.integers(0, 2, (batch_size, loading.num_bits), dtype=np.uint8)
        y = propagate(self.precoder(self.transmitter(b), w))
        # White noise is the same before and after the demodulator's unitary FFT.
        y = y + np.sqrt(no / 2) * for_noise.standard_normal((*y.shape, 2)).view(np.complex128)[..., 0]
        if self._estimator is not None:
            h_hat, err_var = self._estimator(
                backend.as_complex(y, self.precision), backend.as_real(no, self.precision)
            )
        return b, self.receiver.listen(y, h_hat, err_var, no)
