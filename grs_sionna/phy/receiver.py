"""From the users' resource grids back to message bits."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from grs_sionna._arrays import Complex, Index, Real, count, warn_of_two_readings
from grs_sionna.link.frame.grid_streams import Loadings, Streams
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.receiving.decoding import JOINT, SUCCESSIVE, Strategy, copies_of, receive
from grs_sionna.link.receiving.dmrs_smoothing import estimate_slots
from grs_sionna.link.receiving.estimation import Reception, receptions
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor
from grs_sionna.phy.given_demappers import Demappers, GivenDemappers
from grs_sionna.phy.grid import Grid, check_grid, data_symbols, dmrs_of, used_subcarriers


class SICReceiver(Block):
    """All users' receivers, each of which decodes its layers one by one and cancels what it has decoded.

    Layers still to come, and those of other users, count as Gaussian noise. A block that passes its CRC is
    encoded again and subtracted. Of one that fails, the decoder's soft estimate is subtracted, and the
    remainder counts as noise. The block runs eagerly.

    A user with several antennas first equalises a layer's streams by linear MMSE. In `h_hat`, and in what a
    `demapper` gets, the streams then count as layers, and as further subcarriers. That output has all other
    layers in its noise, so with `equalize=False` it comes as the only layer.

    Args:
        loading: what was agreed with the transmitter: one loading, or a list with one for each batch item.
        resource_grid: the transmitter's grid.
        precision: "single", "double", or None for Sionna's `config.precision`.
        device: on Sionna 2, such as "cuda:0", or None for `config.device`. On Sionna 1 it must be None.
        demapper: a block or a function that takes the place of the built-in demapper on all layers. Or a
            dict of them, whose keys are layers, as tuples of users, or else numbers of bits per symbol.
            A layer's key comes first, and what the dict leaves out keeps the built-in demapper.
            It is called for each frame, user, layer and constellation, with tensors whose first axes are
            `[loading.num_slots, symbols with data, subcarriers with that constellation]`. It returns LLRs
            `log(P1 / P0)` of the transmitter's coded bits, on a further axis or joined with the last.
        equalize: whether `demapper` gets `(x_hat, no_eff)`, as Sionna's `Demapper` does, with the other
            layers in `no_eff`. Otherwise it gets
            `(y, gain, no, num_bits_per_symbol)`, as `LayerDemapper` does, with `y` after cancellation. The
            layers are then the one to demap, the user's later ones, those of other users, and the
            cancelled ones, which have no gain and no bits.
        hard_out: if False, `b_hat` holds the LLRs `log(P1 / P0)` at which the LDPC decoder stopped.

    Inputs, as for Sionna's OFDM detectors, with `slots = batch * loading.num_slots`:
        y: `[slots, users, rx antennas, symbols, fft_size]`.
        h_hat: each layer's gain, `[slots, users, rx antennas, 1, layers, symbols, effective subcarriers]`,
            from `LayerPrecoder.effective_channel`, `DMRSEstimator` or a Sionna channel estimator. Axes of
            length 1 broadcast. Least-squares estimates from the pilots that `resource_grid` gives outside NR
            are smoothed where the loading's beams allow it, as link adaptation assumes.
        err_var: the variance of the error in `h_hat`, broadcastable to it. The error is taken to be
            independent of the true gain, as that of least squares is.
        no: the noise power: one number, `[slots]`, `[slots, users]`, or for each subcarrier
            `[slots, users, 1, 1, fft_size]`, as `ApplyOFDMChannel` takes it.

    Outputs:
        b_hat: each user's copy of the frames, `[batch, users, loading.num_bits]`, with zeros where the user
            did not ask for a bit. `loading.messages` picks the messages out. A list of loadings gives the
            longest one's bits, and pads the others with zeros.
        crc_ok: 1 where all blocks of a layer passed their CRC at a user, `[batch, users, layers]`. It is 0 on
            the layers that a user does not decode.

    >>> import numpy as np
    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), np.ones((1, 12, 2))
    >>> design = grs.evaluate(demand, h, h / 2**0.5, no=0.1)
    >>> loading = grs.phy.Loading.fixed(design, num_bits_per_symbol=2, coderate=0.5)
    >>> grid, b = grs.phy.resource_grid(loading), np.ones((1, loading.num_bits), np.float32)
    >>> y = grs.phy.Transmitter(loading, grid)(b)  # Through a gain of 1.
    >>> b_hat, crc_ok = grs.phy.SICReceiver(loading, grid)(y, np.ones((1,) * 7, np.complex64), 0.0, 0.1)
    >>> np.array_equal(b_hat[:, 0], b), tuple(crc_ok.shape)
    (True, (1, 1, 1))
    """

    strategy = SUCCESSIVE

    def __init__(
        self,
        loading: Loadings,
        resource_grid: Grid,
        precision: str | None = None,
        device: str | None = None,
        *,
        demapper: Demappers | None = None,
        equalize: bool = True,
        hard_out: bool = True,
    ) -> None:
        super().__init__(precision=precision, device=device)
        self.loading, self._streams = loading, Streams(loading)
        check_grid(resource_grid, self._streams)
        self._grid_shape = (resource_grid.num_ofdm_symbols, resource_grid.fft_size)
        self._data, self._used = data_symbols(resource_grid), used_subcarriers(resource_grid)
        self._dmrs = dmrs_of(resource_grid, self._streams)
        self.demappers = GivenDemappers(demapper, equalize, self._streams, self.precision, self.device)
        self._hard_out = hard_out

    def call(self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        streams, y = self._streams, checked_grids(y, self._streams, self._grid_shape)
        loadings = streams.of_frames(len(y) // streams.num_slots, "y")
        b_hat = np.zeros((len(loadings), y.shape[1], streams.num_bits), dtype=np.float32)
        crc_ok = np.zeros((len(loadings), y.shape[1], len(streams.distinct_layers)), dtype=bool)
        for item, heard in enumerate(self.hear(y, h_hat, err_var, no, loadings)):
            loading = loadings[item]
            decoded = receive(loading, heard, self.strategy, self.demappers.of(loading))
            b_hat[item, :, : loading.num_bits] = copies_of(loading, decoded, soft=not self._hard_out)
            for k, results in enumerate(decoded):
                for g, result in results.items():
                    crc_ok[item, k, streams.distinct_layers.index(loading.layers[g])] = result.ok.all()
        return backend.as_real(b_hat, self.precision, self.device), backend.as_real(
            crc_ok, self.precision, self.device
        )

    def hear(
        self, y: Complex, h_hat: Tensor, err_var: Tensor, no: Tensor, loadings: Sequence[Loading]
    ) -> Iterator[list[Reception]]:
        """What each user receives, frame by frame. For this package; not a stable interface."""
        streams, users = self._streams, self._streams.demand.users
        h_hat, err_var = backend.to_numpy(h_hat), backend.to_numpy(err_var)
        whole = (len(y), len(users), y.shape[2], 1, len(streams.layers), self._grid_shape[0], len(self._used))
        if h_hat.ndim != 7 or (h_hat.shape[2], h_hat.shape[4]) != (whole[2], whole[4]):
            raise ValueError(
                f"h_hat must have shape {list(whole)}, a gain for each layer, got {list(h_hat.shape)}"
            )
        noise = checked_noise(no, y.shape, self._used)
        try:
            gain, error = (at_each_antenna(np.broadcast_to(x, whole)[:, :, :, 0]) for x in (h_hat, err_var))
        except ValueError:
            raise ValueError(
                f"h_hat and err_var must broadcast to {list(whole)}, "
                f"got {list(h_hat.shape)} and {list(err_var.shape)}"
            ) from None
        if not all(np.isfinite(x).all() for x in (y, h_hat, err_var)) or err_var.min() < 0:
            raise ValueError("y, h_hat and err_var must be finite, with err_var from 0")

        y = at_each_antenna(y)
        gain, error = self._smoothed(y, gain, error, noise)
        for item, loading in enumerate(loadings):
            if not loading.layers:
                yield []
                continue
            slots = slice(item * streams.num_slots, (item + 1) * streams.num_slots)
            data = y[slots][..., self._data[:, None], self._used].swapaxes(0, 1)
            gains, errors = (
                x[slots][:, :, streams.places(loading)][..., self._data, :].transpose(1, 0, 3, 2, 4)
                for x in (gain, error)
            )
            yield receptions(
                loading,
                data.astype(np.complex128),
                gains.astype(np.complex128),
                errors.astype(np.float64),
                noise[slots].swapaxes(0, 1),
            )

    def _smoothed(self, y: Complex, gain: Complex, error: Real, no: Real) -> tuple[Complex, Real]:
        """Link adaptation counts on smoothing, so plain least squares on our own pilots gets it here."""
        dmrs = self._dmrs
        if dmrs is None or dmrs.is_nr or not error.any():
            return gain, error
        w = np.broadcast_to(self._streams.beams(), (len(y), *self._streams.beams().shape[-3:]))
        heard = y[..., dmrs.symbols[:, None], dmrs.bins].astype(np.complex128)
        at_pilots = gain[..., dmrs.symbols, :] * dmrs.values
        misfit = np.abs(at_pilots - heard[:, :, None] * (dmrs.values != 0)).max()
        if misfit > 1e-4 * np.abs(heard).max() or all(map(dmrs.is_least_squares, w)):
            return gain, error
        return estimate_slots(dmrs, heard, no, w)


class JointReceiver(SICReceiver):
    """All users' receivers, each of which demaps its layers jointly, in a loop with their LDPC decoders.

    Each layer is demapped by a `LayerDemapper` against the constellations of the user's other layers, with
    the decoders' extrinsic LLRs as priors. It reaches rates that no successive order decodes. Inputs and
    outputs are those of `SICReceiver`.

    Args:
        loading, resource_grid, precision, device, hard_out: as for `SICReceiver`.
        num_rounds: the most passes over a user's layers. A block that has passed its CRC is left alone.
        max_points: the most combinations of other layers' symbols to enumerate, which bounds the cost.

    >>> import numpy as np
    >>> import grs_sionna as grs
    >>> demand, h = grs.Demand({"ann": ["film"]}), np.ones((1, 12, 2))
    >>> design = grs.evaluate(demand, h, h / 2**0.5, no=0.1)
    >>> loading = grs.phy.Loading.fixed(design, num_bits_per_symbol=2, coderate=0.5)
    >>> grid, b = grs.phy.resource_grid(loading), np.ones((1, loading.num_bits), np.float32)
    >>> y = grs.phy.Transmitter(loading, grid)(b)  # Through a gain of 1.
    >>> b_hat, crc_ok = grs.phy.JointReceiver(loading, grid)(y, np.ones((1,) * 7, np.complex64), 0.0, 0.1)
    >>> np.array_equal(b_hat[:, 0], b), tuple(crc_ok.shape)
    (True, (1, 1, 1))
    """

    strategy = JOINT

    def __init__(
        self,
        loading: Loadings,
        resource_grid: Grid,
        num_rounds: int = JOINT.num_rounds,
        max_points: int = JOINT.max_points,
        precision: str | None = None,
        device: str | None = None,
        *,
        hard_out: bool = True,
    ) -> None:
        super().__init__(loading, resource_grid, precision, device, hard_out=hard_out)
        if (self._streams.rx_antennas or 1) > 1:
            raise ValueError("JointReceiver needs users with one antenna; with several, use SICReceiver")
        self.strategy = Strategy(count("num_rounds", num_rounds), count("max_points", max_points, least=4))


def at_each_antenna(values: NDArray[Any]) -> NDArray[Any]:
    """`[slots, users, rx antennas, ...]` -> `[slots, users x rx antennas, ...]`."""
    return values.reshape(len(values), -1, *values.shape[3:])


def checked_grids(y: Tensor, streams: Streams, grid_shape: tuple[int, int]) -> Complex:
    """The users' resource grids as an array, if they hold whole frames."""
    received = backend.to_numpy(y)
    expected = (len(streams.demand.users), streams.rx_antennas or 1, *grid_shape)
    if received.shape[1:] != expected or not received.size or len(received) % streams.num_slots:
        raise ValueError(
            f"y must have shape [a multiple of {streams.num_slots} slots, {expected[0]} users, "
            f"{expected[1]} rx_antennas, {expected[2]} symbols, {expected[3]} FFT bins], "
            f"got {list(received.shape)}"
        )
    return received


def checked_noise(no: Tensor, y_shape: tuple[int, ...], used: Index) -> Real:
    """`[slots, users x rx antennas, subcarriers or 1]`. As in Sionna, `no` has the first axes of `y`."""
    given, (num_slots, num_users, *_, fft_size) = backend.to_numpy(no), y_shape
    noise = given.reshape([*given.shape, *[1] * (5 - given.ndim)])
    whole = (num_slots, num_users, 1, 1, fft_size)
    if noise.ndim > 5 or any(size not in (1, full) for size, full in zip(noise.shape, whole, strict=True)):
        raise ValueError(
            f"no must broadcast to {list(whole[:2])}, or with a value for each FFT bin to {list(whole)}, "
            f"got {list(given.shape)}"
        )
    noise = noise[:, :, 0, 0] if noise.shape[4] == 1 else noise[:, :, 0, 0][..., used]
    if noise.dtype.kind not in "iuf" or not (np.isfinite(noise) & (noise > 0)).all():
        raise ValueError("no must be finite and above 0")
    warn_of_two_readings(given, num_slots, num_users, taken="batch item")
    return np.broadcast_to(noise.astype(np.float64), (num_slots, num_users, noise.shape[2])).repeat(
        y_shape[2], axis=1
    )
