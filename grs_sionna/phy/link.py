"""The whole link: transmitter, precoder, channel, noise, channel estimation and receivers."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sionna.phy import config
from sionna.phy.ofdm import LSChannelEstimator

from grs_sionna._arrays import Bits, Complex, Real, choice, count, noise_by_subcarrier
from grs_sionna.coding.block_code import Decoded
from grs_sionna.link.config import LinkConfig
from grs_sionna.link.exchange import Transmission, exchange, white_noise
from grs_sionna.link.frame.grid_streams import Loadings, Streams
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.receiving.decoding import by_frame, copies_of, receive
from grs_sionna.link.receiving.estimation import Reception, joined
from grs_sionna.link.reports.report import Report, Scoreboard
from grs_sionna.phy import _backend as backend
from grs_sionna.phy import grid as grids
from grs_sionna.phy._backend import Block, Tensor
from grs_sionna.phy.beamforming.precoder import LayerPrecoder
from grs_sionna.phy.channels.h_freq import (
    check_h_freq,
    check_made_for,
    from_h_freq,
    in_slot_layout,
    on_all_bins,
    with_receive_antennas,
)
from grs_sionna.phy.channels.propagation import Realization, realizations
from grs_sionna.phy.dmrs_estimator import DMRSEstimator
from grs_sionna.phy.given_demappers import Demappers
from grs_sionna.phy.mismatch import warn_of_other_channel
from grs_sionna.phy.receiver import JointReceiver, SICReceiver
from grs_sionna.phy.transmitter import Transmitter

RECEIVERS: dict[str, type[SICReceiver]] = {"sic": SICReceiver, "joint": JointReceiver}

_Outcome = tuple[Loading, Bits, list[dict[int, Decoded]]]
"""The loading of one or more frames, their bits, and what each user decoded of them."""
_ELEMENTS_TOGETHER = 2**14


class _Batch(NamedTuple):
    """Some frames, their slots' channel and beams, and the noise `[frames, users, subcarriers or 1]`."""

    loadings: Sequence[Loading]
    symbols: Iterator[Complex]
    channel: Realization
    w: Complex
    no: Real


class Link(Block):
    """Sends random messages. `run` reports goodput and block errors, and calling the block suits `sim_ber`.

    The block runs eagerly. Messages and noise come from Sionna's `config.np_rng`, so that `config.seed` gives
    the same ones on TensorFlow and on PyTorch.

    Args:
        loading: what to send, or a list with a loading for each batch item.
        channel: a Sionna `ChannelModel` of a downlink, or a list of models whose users are put side by side.
            Or `h_freq`, `[slots, users, rx antennas, 1, antennas, symbols, fft_size]`, or the ray tracer's.
            Or `[users, subcarriers, antennas]` or `[slots, users, subcarriers, antennas]`, with the loading's
            `rx_antennas`, if it has any, before the last axis.
            An array has one slot, or `batch_size * loading.num_slots`. No channel is normalised.
        resource_grid: a grid for the loading; by default a bare one. If it has pilots, the users estimate
            each layer's gain: from those of `resource_grid` as `DMRSEstimator` does, and else by least
            squares. Without pilots they know it. Other pilots that leave out subcarriers, as Sionna's
            Kronecker pattern does, need beams that are the same on all subcarriers.
        receiver: "sic" or "joint".
        demapper, equalize: your own demapper for "sic", as for `SICReceiver`.
        beams: a function from the channels `[slots, users, subcarriers, antennas]` to the beams
            `[slots, layers, subcarriers, antennas]`. By default all slots have the loading's beams, and
            the link warns if those seem to have been made for another channel. With `rx_antennas`, both
            have the further axis of `evaluate`.
        time_domain: whether to send time samples with a cyclic prefix through the channel's impulse response.
        precision: "single", "double", or None for Sionna's `config.precision`.
        device: on Sionna 2, such as "cuda:0", or None for `config.device`. On Sionna 1 it must be None.

    Inputs:
        batch_size: the number of frames.
        ebno_db: the energy that the loading's beams spend on data, per payload bit, over the noise power.
            A multicast bit counts once.

    Outputs:
        b, b_hat: the bits that each user asked for, user after user, as sent and as decoded: `[batch, bits]`.

    Attributes:
        transmitter, precoder, receiver: the link's blocks.

    >>> import numpy as np
    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), np.ones((1, 12, 2))
    >>> design = grs.evaluate(demand, h, h / 2**0.5, no=0.1)
    >>> loading = grs.phy.Loading.fixed(design, num_bits_per_symbol=2, coderate=0.5)
    >>> b, b_hat = grs.phy.Link(loading, h)(batch_size=2, ebno_db=10.0)
    >>> tuple(b.shape), np.array_equal(b, b_hat)
    ((2, 152), True)
    """

    def __init__(
        self,
        loading: Loadings,
        channel: Any,
        resource_grid: grids.Grid | None = None,
        *,
        receiver: str = "sic",
        demapper: Demappers | None = None,
        equalize: bool = True,
        beams: Callable[[Complex], Tensor] | None = None,
        time_domain: bool = False,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision=precision, device=device)
        with backend.default_device(self.device):
            grid = (
                grids.resource_grid(loading, precision=precision) if resource_grid is None else resource_grid
            )
        self.loading, self.resource_grid = loading, grid
        self._streams = streams = Streams(loading)
        self.transmitter = Transmitter(loading, grid, **backend.like(self))
        self.precoder = LayerPrecoder(grid, self.transmitter.w, **backend.like(self))
        own: dict[str, Any] = {} if demapper is None else {"demapper": demapper, "equalize": equalize}
        if choice("receiver", receiver, RECEIVERS) != "sic" and own:
            raise ValueError('demapper needs receiver="sic": the joint receiver iterates with its own')
        self.receiver = RECEIVERS[receiver](loading, grid, **own, **backend.like(self))
        has_pilots = grid.num_ofdm_symbols > streams.num_symbols
        # Only the time domain and pilots that are not one loading's own need Sionna's slower OFDM blocks.
        self._dmrs = grids.dmrs_of(grid, streams)
        self._needs_blocks = time_domain or (has_pilots and (streams.is_per_item or not self._dmrs))
        self._estimator: Block | None = None
        if self._dmrs and self._needs_blocks:
            self._estimator = DMRSEstimator(loading, grid, **backend.like(self))
        elif has_pilots and self._needs_blocks:
            self._estimator = LSChannelEstimator(grid, **backend.like(self))
        self._channel = with_receive_antennas(channel, grid, streams.rx_antennas)
        self._beams, self._time_domain = beams, time_domain

    def call(self, batch_size: int, ebno_db: float) -> tuple[Tensor, Tensor]:
        if self._streams.is_per_item:
            raise ValueError("Eb/N0 needs one loading for all items; with a list of them use run")
        (loading,) = self._streams.loadings
        power = (np.abs(np.moveaxis(loading.w, 2, -1)[loading.active]) ** 2).sum()
        energy_per_bit = power * loading.num_symbols * loading.num_slots / loading.num_bits
        no = energy_per_bit / 10 ** (float(backend.to_numpy(ebno_db)) / 10)
        sent, found = [], []
        for _, frame, decoded in self.frames(no, backend.to_numpy(batch_size).item(), config.np_rng):
            sent.append(np.broadcast_to(frame, loading.wanted.shape)[loading.wanted])
            found.append(copies_of(loading, decoded)[loading.wanted])
        b, b_hat = (backend.as_real(bits, self.precision, self.device) for bits in (sent, found))
        return b, b_hat

    def run(self, no: ArrayLike, batch_size: int = 1, *, rng: np.random.Generator | None = None) -> Report:
        """Send a batch of frames, and count what arrived.

        Args:
            no: the noise power on each subcarrier: one number, `[users]`, `[batch, users]`, or
                `[batch, users, subcarriers]`, whose axes of length 1 broadcast.
            batch_size: the number of frames. With a list of loadings it must be their number.
            rng: gives the messages and the noise, in place of Sionna's `config.np_rng`.
        """
        scoreboard = Scoreboard(self._streams.demand)
        for outcome in self._in_groups(no, batch_size, config.np_rng if rng is None else rng):
            scoreboard.add(*outcome)
        return scoreboard.report()

    def frames(self, no: ArrayLike, batch_size: int, rng: np.random.Generator) -> Iterator[_Outcome]:
        """`run`, frame by frame. For this package; not a stable interface."""
        for loading, frames, decoded in self._in_groups(no, batch_size, rng):
            for frame, own in zip(frames, by_frame(decoded, len(frames)), strict=True):
                yield loading, frame, own

    def _in_groups(self, no: ArrayLike, batch_size: int, rng: np.random.Generator) -> Iterator[_Outcome]:
        """Frames of one loading are coded and decoded together, as many as the processor's cache holds."""
        loadings = self._streams.of_frames(count("batch_size", batch_size), "batch_size")
        # The joint receiver would demap a whole group again for one failed block.
        is_alone = self._streams.is_per_item or self.receiver.strategy.num_rounds > 1
        most = 1 if is_alone else max(_ELEMENTS_TOGETHER // loadings[0].num_data_elements, 1)
        groups = [(loadings[first], min(most, batch_size - first)) for first in range(0, batch_size, most)]
        # The noise has a stream of its own, so that all schemes of a comparison can meet the same noise.
        for_bits, for_noise = rng.spawn(2)
        on_air: deque[Bits] = deque()

        def random_symbols() -> Iterator[Complex]:
            for loading, size in groups:
                frames = np.array([for_bits.integers(0, 2, loading.num_bits, np.uint8) for _ in range(size)])
                on_air.append(frames)
                yield from np.split(loading.layout.modulate(frames), size, axis=-1)

        sent = self._transmissions(no, batch_size, for_noise, random_symbols(), warns=True)
        for loading, size in groups:
            heard = [joined(own) for own in zip(*(one for _, one in islice(sent, size)), strict=True)]
            decoded = receive(loading, heard, self.receiver.strategy, self.receiver.demappers.of(loading))
            yield loading, on_air.popleft(), decoded

    def transmissions(
        self, no: ArrayLike, batch_size: int, rng: np.random.Generator, source: Callable[[Loading], Complex]
    ) -> Iterator[tuple[Loading, list[Reception]]]:
        """`frames` from the mapper to the demappers. `source` gives each one's `[layers, elements]`."""
        loadings = self._streams.of_frames(count("batch_size", batch_size), "batch_size")
        return self._transmissions(no, batch_size, rng, map(source, loadings), warns=False)

    def _transmissions(
        self,
        no: ArrayLike,
        batch_size: int,
        rng: np.random.Generator,
        symbols: Iterator[Complex],
        warns: bool,
    ) -> Iterator[tuple[Loading, list[Reception]]]:
        streams, grid, num_users = self._streams, self.resource_grid, len(self._streams.demand.users)
        loadings = streams.of_frames(batch_size, "batch_size")
        noise = noise_by_subcarrier(backend.to_numpy(no), batch_size, num_users, streams.active.shape[1])
        num_slots, done = batch_size * streams.num_slots, 0
        # A caller's function gets the channels of the whole batch at once.
        together = num_slots if self._beams else streams.num_slots
        for part in realizations(self._channel, grid, num_slots, together, self._time_domain, self.precision):
            check_made_for(streams.rx_antennas, part.h_freq.shape[2], part.h_freq.shape[4])
            if part.h_freq.shape[1] != num_users:
                raise ValueError(f"the channel must have {num_users} users, got {part.h_freq.shape[1]}")
            items = slice(done, done + len(part.h_freq) // streams.num_slots)
            w, done = self._checked_beams(part, items), items.stop
            if warns and not self._beams and (streams.is_per_item or items.start == 0):
                own = loadings[items] if streams.is_per_item else loadings[:1]
                for loading, h in zip(own, np.split(self._plain(part), len(own)), strict=True):
                    warn_of_other_channel(loading, h)
            send = self._through_blocks if self._needs_blocks else self._directly
            batch = _Batch(loadings[items], islice(symbols, len(loadings[items])), part, w, noise[items])
            yield from zip(batch.loadings, send(batch, rng), strict=True)

    def _plain(self, channel: Realization) -> Complex:
        return np.asarray(
            from_h_freq(channel.h_freq, self.resource_grid, rx_antennas=self._streams.rx_antennas)
        )

    def _callers_beams(self, function: Callable[[Complex], Tensor], channel: Realization) -> Tensor:
        streams, w = self._streams, function(self._plain(channel))
        if streams.rx_antennas is None:
            return w
        w, wanted = (
            backend.to_numpy(w),
            (len(streams.distinct_layers), max(one.w.shape[3] for one in streams.loadings)),
        )
        if w.ndim != 5 or (w.shape[1], w.shape[4]) != wanted:
            raise ValueError(
                f"beams must return [slots, {wanted[0]} layers, subcarriers, antennas, {wanted[1]} streams], "
                f"got {list(w.shape)}"
            )
        return streams.of_layers(w)

    def _checked_beams(self, channel: Realization, items: slice) -> Complex:
        streams, given = self._streams, None
        if self._beams:
            given = self._callers_beams(self._beams, channel)
        elif streams.is_per_item:
            given = self.transmitter.w[items.start * streams.num_slots : items.stop * streams.num_slots]
        w = backend.to_numpy(self.precoder.checked_beams(given, channel.h_freq))
        check_h_freq(channel.h_freq.shape, num_antennas=w.shape[-1])
        if w.shape[-3] != len(streams.layers):
            raise ValueError(f"the beams must be for {len(streams.layers)} layers, got {w.shape[-3]}")
        return w

    def _directly(self, batch: _Batch, rng: np.random.Generator) -> Iterator[list[Reception]]:
        h_freq = batch.channel.h_freq
        beams = np.broadcast_to(batch.w, (len(h_freq), *batch.w.shape[-3:]))
        for item, (loading, x, no) in enumerate(zip(batch.loadings, batch.symbols, batch.no, strict=True)):
            if not loading.layers:
                yield []
                continue
            slots = slice(item * loading.num_slots, (item + 1) * loading.num_slots)
            h, w = (
                in_slot_layout(h_freq[slots], self.resource_grid),
                beams[slots, self._streams.places(loading)],
            )
            yield exchange(Transmission(loading, x, h, no, self._dmrs), w, rng)

    def _through_blocks(self, batch: _Batch, rng: np.random.Generator) -> Iterator[list[Reception]]:
        on_used = np.repeat(batch.no, self._streams.num_slots, axis=0)[:, :, None, None]
        no = np.ones((*on_used.shape[:-1], self.resource_grid.fft_size))  # Empty carriers are not read.
        no[..., grids.used_subcarriers(self.resource_grid)] = on_used
        no = no if on_used.shape[-1] > 1 else on_used
        y = batch.channel.apply(
            self.precoder(self.transmitter.send(list(batch.symbols), batch.loadings), batch.w)
        )
        # The noise is the same after the demodulator's unitary FFT.
        y = y + np.sqrt(no) * white_noise(y.shape, rng)
        if self._estimator is None:
            h_hat, err_var = self.precoder.effective_channel(batch.channel.h_freq, batch.w), 0.0
        elif self._dmrs:
            h_hat, err_var = self._estimator(y, no, batch.w)
        else:
            grids.check_pilots_reach(self.resource_grid, self._streams, batch.w)
            h_hat, err_var = self._estimator(
                backend.as_complex(y, self.precision, self.device),
                backend.as_real(1.0, self.precision, self.device),
            )
            # Sionna's estimator takes no noise for each subcarrier, but its error grows with the noise.
            err_var = backend.to_numpy(err_var) * on_used[:, :, None, None]
        yield from self.receiver.hear(y, h_hat, err_var, no, batch.loadings)


def in_time_domain(options: LinkConfig, frame: Transmission, rng: np.random.Generator) -> list[Reception]:
    """`over_subcarriers` through Sionna's OFDM blocks. Taps are fitted in samples, whatever the spacing."""
    loading, x, h, no = frame.loading, frame.x, frame.h, frame.no
    grid = grids.resource_grid(
        loading,
        pilots=options.pilots,
        dmrs_positions=options.dmrs_positions,
        num_guard_carriers=options.guard_carriers,
        dc_null=options.dc_null,
        cyclic_prefix_length=options.cyclic_prefix,
        precision=options.precision,
    )
    link = Link(loading, on_all_bins(h, grid), grid, time_domain=True, precision=options.precision)
    [(_, heard)] = link.transmissions(no, 1, rng, lambda _: x)
    return heard
