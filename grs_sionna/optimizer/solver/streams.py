"""The streams of a layer. Its rates depend on `W W^H` alone, so any unitary mix of them is as good."""

from collections.abc import Iterator

import numpy as np

from grs_sionna._arrays import Complex, Real, power
from grs_sionna.optimizer.models.rate_model import by_layer, each_stream, pack, unpack

_FAINT = (1e-2, 1e-3, 1e-4, 1e-6, 1e-10)


def orthonormal(streams: Complex) -> Complex:
    """Gram-Schmidt on `[..., streams, span, subcarriers]`. A stream that adds no direction becomes zero."""
    result = np.array(streams)
    for s in range(streams.shape[-3]):
        own, earlier = result[..., s : s + 1, :, :], result[..., :s, :, :]
        least = 1e-12 * power(own).sum(axis=-2, keepdims=True)
        own -= (earlier * (earlier.conj() * own).sum(axis=-2, keepdims=True)).sum(axis=-3, keepdims=True)
        left = power(own).sum(axis=-2, keepdims=True)
        own *= (left > least) / np.sqrt(np.maximum(left, 1e-300))
    return result


def as_streams(w: Real) -> Complex:
    """Packed beams -> `[layers, streams, span, subcarriers]`."""
    return unpack(each_stream(w)).reshape(len(w), -1, *w.shape[2:])


def packed(streams: Complex) -> Real:
    """The inverse of `as_streams`."""
    return by_layer(pack(streams.reshape(-1, *streams.shape[-2:])), streams.shape[-3])


def stream_powers(w: Real) -> Real:
    """Those of packed beams, `[layers x streams, 1, 1, subcarriers]`."""
    return np.asarray((each_stream(w) ** 2).sum(axis=(1, 2), keepdims=True))


def with_orthogonal_streams(w: Real) -> Real:
    """Packed beams with the same rates, whose streams are orthogonal and fall in power."""
    columns = as_streams(w).transpose(0, 3, 2, 1)
    mix = np.linalg.eigh(columns.conj().swapaxes(2, 3) @ columns)[1][..., ::-1]
    return packed((columns @ mix).transpose(0, 3, 2, 1))


def without_faint_streams(w: Real) -> Iterator[Real]:
    """Packed beams without the streams under some share of their layer's strongest, from large to small."""
    powers = stream_powers(w).reshape(len(w), -1, w.shape[-1])
    counts = {int(np.count_nonzero(powers))}
    for share in _FAINT:
        is_kept = powers > share * powers.max(axis=(1, 2), keepdims=True)
        if is_kept.sum() not in counts:
            counts.add(int(is_kept.sum()))
            yield w * np.repeat(is_kept, 2, axis=1)[:, :, None]
