"""From the users' resource grids back to message bits."""

import numpy as np

from grs_sionna._arrays import count
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor
from grs_sionna.phy.decoding import JOINT, SUCCESSIVE, Listener, Strategy, decode
from grs_sionna.phy.frame.grid import Grid, check_grid, data_symbols, used_subcarriers
from grs_sionna.phy.frame.loading import Loading


class SICReceiver(Block):
    """All users' receivers, each of which decodes its layers one by one and cancels what it has decoded.

    Layers still to come, and those of other users, count as Gaussian noise. A block that passes its CRC is
    encoded again and subtracted. Of one that fails, the decoder's soft estimate is subtracted, and the
    remainder counts as noise. The block runs eagerly.

    Args:
        loading: what was agreed with the transmitter.
        resource_grid: the transmitter's grid.
        precision: "single", "double", or None for Sionna's `config.precision`.

    Inputs, as for Sionna's OFDM detectors, with `slots = batch * loading.num_slots`:
        y: `[slots, users, 1, symbols, fft_size]`.
        h_hat: each layer's gain, `[slots, users, 1, 1, layers, symbols, effective subcarriers]`, from
            `LayerPrecoder.effective_channel` or a Sionna channel estimator. Axes of length 1 broadcast.
        err_var: the variance of the error in `h_hat`, broadcastable to it.
        no: the noise power: one number, `[slots]` or `[slots, users]`.

    Outputs:
        b_hat: each user's copy of the frames, `[batch, users, loading.num_bits]`, with zeros where the user
            did not ask for a bit. `loading.messages` picks the messages out.
        crc_ok: 1 where all blocks of a layer passed their CRC at a user, `[batch, users, layers]`. It is 0 on
            the layers that a user does not decode.
    """

    strategy = SUCCESSIVE

    def __init__(self, loading: Loading, resource_grid: Grid, precision: str | None = None) -> None:
        super().__init__(precision=precision)
        check_grid(resource_grid, loading)
        self.loading = loading
        self._grid_shape = (resource_grid.num_ofdm_symbols, resource_grid.fft_size)
        self._data, self._used = data_symbols(resource_grid), used_subcarriers(resource_grid)

    def call(self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> tuple[Tensor, Tensor]:
        loading, demand = self.loading, self.loading.demand
        listeners = self.listen(y, h_hat, err_var, no)
        decode(listeners, self.strategy, self.precision)
        wanted = demand.membership(demand.units)[:, loading.layout.unit_of_bit]
        b_hat = np.stack([listener.frames() for listener in listeners], axis=1) * wanted
        crc_ok = np.zeros((*b_hat.shape[:2], len(loading.layers)))
        for k, listener in enumerate(listeners):
            for g, result in listener.results.items():
                crc_ok[:, k, g] = result.ok.reshape(len(b_hat), -1).all(axis=1)
        return backend.as_real(b_hat, self.precision), backend.as_real(crc_ok, self.precision)

    def listen(self, y: Tensor, h_hat: Tensor, err_var: Tensor, no: Tensor) -> list[Listener]:
        """Each user's view of the inputs, before decoding. For this package; not a stable interface."""
        loading, users = self.loading, self.loading.demand.users
        y, h_hat, err_var, no = (backend.to_numpy(x) for x in (y, h_hat, err_var, no))
        expected = (len(users), 1, *self._grid_shape)
        if y.shape[1:] != expected or not y.size or len(y) % loading.num_slots:
            raise ValueError(
                f"y must have shape [a multiple of {loading.num_slots} slots, {expected[0]} users, "
                f"1 antenna, {expected[2]} symbols, {expected[3]} FFT bins], got {list(y.shape)}"
            )
        whole = (len(y), len(users), 1, 1, len(loading.layers), self._grid_shape[0], len(self._used))
        if h_hat.ndim != 7 or h_hat.shape[4] != whole[4]:
            raise ValueError(
                f"h_hat must have shape {list(whole)}, a gain for each layer, got {list(h_hat.shape)}"
            )
        try:
            gain, error = (
                np.broadcast_to(x, whole)[:, :, 0, 0][..., self._data, :] for x in (h_hat, err_var)
            )
            no = np.broadcast_to(no.reshape(no.shape + (1,) * (3 - no.ndim)), (*whole[:2], 1))[..., None]
        except ValueError:
            raise ValueError(
                f"h_hat and err_var must broadcast to {list(whole)} and no to {list(whole[:2])}, "
                f"got {list(h_hat.shape)}, {list(err_var.shape)} and {list(no.shape)}"
            ) from None
        if not all(np.isfinite(x).all() for x in (y, gain, error, no)) or no.min() <= 0 or error.min() < 0:
            raise ValueError("y, h_hat, err_var and no must be finite, with no above 0 and err_var from 0")

        no = no + (error * (loading.num_bits_per_symbol > 0)[:, None]).sum(axis=2)
        y = y[:, :, 0][..., self._data[:, None], self._used]
        frames = (-1, loading.num_data_elements)
        return [
            Listener(
                loading,
                user,
                y[:, k].reshape(frames),
                np.moveaxis(gain[:, k], 1, -1).reshape(*frames, len(loading.layers)),
                no[:, k].reshape(frames).astype(np.float64),
            )
            for k, user in enumerate(users)
        ]


class JointReceiver(SICReceiver):
    """All users' receivers, each of which demaps its layers jointly, in a loop with their LDPC decoders.

    Each layer is demapped by a `LayerDemapper` against the constellations of the user's other layers, with
    the decoders' extrinsic LLRs as priors. It reaches rates that no successive order decodes. Inputs and
    outputs are those of `SICReceiver`.

    Args:
        loading, resource_grid, precision: as for `SICReceiver`.
        num_rounds: the most passes over a user's layers. A block that has passed its CRC is left alone.
        max_points: the most combinations of other layers' symbols to enumerate, which bounds the cost.
    """

    def __init__(
        self,
        loading: Loading,
        resource_grid: Grid,
        num_rounds: int = JOINT.num_rounds,
        max_points: int = JOINT.max_points,
        precision: str | None = None,
    ) -> None:
        super().__init__(loading, resource_grid, precision)
        self.strategy = Strategy(count("num_rounds", num_rounds), count("max_points", max_points, least=4))
