"""A caller's demappers, in the place of the built-in one."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from grs_sionna.coding import qam
from grs_sionna.coding.lanes import Single
from grs_sionna.coding.layered_decoder import KNOWN
from grs_sionna.link.frame.grid_streams import Streams
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.receiving.residual import Demap, Residual
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Tensor
from grs_sionna.phy.demapper import LayerDemapper
from grs_sionna.splitting.demand import Group

Demapper = Callable[..., Tensor]
Demappers = Demapper | Mapping[Any, Demapper]


class GivenDemappers:
    """The arguments `demapper` and `equalize` of a `SICReceiver`, which describes them."""

    def __init__(
        self, given: Demappers | None, equalize: bool, streams: Streams, precision: str, device: str | None
    ) -> None:
        self._equalize, self._name = equalize, streams.demand.name
        self._real = partial(backend.as_real, precision=precision, device=device)
        self._complex = partial(backend.as_complex, precision=precision, device=device)
        if not isinstance(given, Mapping):
            given = {} if given is None else dict.fromkeys(streams.distinct_layers, given)
        self._demappers = {self._checked_key(key, streams): one for key, one in given.items()}
        for one in self._demappers.values():
            if not callable(one) or isinstance(one, type):
                raise ValueError(f"demapper must be a block, a function or a dict of them, got {one!r}")
            if equalize and isinstance(one, LayerDemapper):
                raise ValueError("a LayerDemapper takes each layer's gain, so it needs equalize=False")

    def of(self, loading: Loading) -> dict[tuple[int, int], Demap]:
        """(Layer index, bits per symbol) -> its demapper, where the caller has given one."""
        found: dict[tuple[int, int], Demap] = {}
        for g, layer in enumerate(loading.layers if self._demappers else ()):
            for bits in set(loading.num_bits_per_symbol[g].ravel().tolist()) - {0}:
                if (demapper := self._demappers.get(layer, self._demappers.get(bits))) is not None:
                    found[g, bits] = partial(self._demap, demapper, layer, bits)
        return found

    def _checked_key(self, key: Any, streams: Streams) -> Group | int:
        if isinstance(key, int | np.integer) and key in qam.ORDERS[1:]:
            return int(key)
        if (
            isinstance(key, Iterable)
            and not isinstance(key, str)
            and frozenset(key) in streams.distinct_layers
        ):
            return frozenset(key)
        layers = ", ".join(f"({self._name(layer)})" for layer in streams.distinct_layers)
        raise ValueError(
            "a key of demapper must be 2, 4, 6, 8 or 10 bits per symbol, or a tuple with the users of a "
            f"layer that is sent: {layers}. Got {key!r}"
        )

    def _demap(self, demapper: Demapper, layer: Group, bits: int, left: Residual) -> Single:
        if self._equalize:
            x_hat, no_eff = left.equalized()
            inputs = [self._complex(x_hat), self._real(no_eff)]
        else:
            inputs = [self._complex(left.y), self._complex(left.gain)]
            inputs += [self._real(left.no), self._real(left.num_bits_per_symbol)]
        whose = f"the demapper of layer ({self._name(layer)})"
        try:
            llr = backend.to_numpy(demapper(*inputs))
        except Exception as error:  # Its own traceback tells its author most.
            names = "x_hat, no_eff" if self._equalize else "y, gain, no, num_bits_per_symbol"
            error.add_note(f"In {whose}, which gets ({names}) with equalize={self._equalize}.")
            raise
        shape, flat = (*left.y.shape, bits), (*left.y.shape[:2], left.y.shape[2] * bits)
        if not self._equalize and llr.shape[:-1] == left.y.shape:
            llr = llr[..., :bits]
        if llr.shape not in (shape, flat):
            raise ValueError(
                f"{whose} must give {bits} LLRs for each symbol, as {list(shape)} or {list(flat)}, got "
                f"{list(llr.shape)}. For several constellations, pass a dict of bits per symbol -> demapper"
            )
        if llr.dtype.kind != "f" or np.isnan(llr).any():
            raise ValueError(f"{whose} must give real LLRs without NaN")
        return np.asarray(np.clip(llr, -KNOWN, KNOWN).reshape(shape), dtype=np.float32)
