"""Soft demapping of one layer in the presence of others."""

import numpy as np

from grs_sionna._arrays import count
from grs_sionna.coding import qam
from grs_sionna.phy import _backend as backend
from grs_sionna.phy._backend import Block, Tensor


class LayerDemapper(Block):
    """LLRs of the first of several superposed QAM layers, `y = sum_l gain[l] x[l] + noise`.

    The first layer is demapped exactly, one axis at a time. Of the other layers, the leading bits are
    enumerated, two for each layer in turn, until there are `max_points` combinations. What those bits leave
    open counts as Gaussian noise with the mean and variance that the priors give it. The result is exact if
    all combinations fit, and with `max_points=1` it is soft cancellation. List the stronger layers first.

    The block is differentiable and runs under XLA.

    Args:
        max_bits_per_symbol: the largest constellation that will occur: 2, 4, 6, 8 or 10 bits.
        max_points: the most combinations of the other layers' symbols to enumerate.
        precision: "single", "double", or None for Sionna's `config.precision`.
        device: on Sionna 2, such as "cuda:0", or None for `config.device`. On Sionna 1 it must be None.

    Inputs:
        y: complex `[...]`.
        gain: complex `[..., layers]`.
        no: the noise power, broadcastable to `[...]`.
        num_bits_per_symbol: even numbers from 0 (not sent), broadcastable to `[..., layers]`.
        prior: optional LLRs `[..., layers, max_bits_per_symbol]`.

    Output:
        Extrinsic LLRs `log(P1 / P0)`, `[..., max_bits_per_symbol]`, in the bit order of Sionna's `Mapper`.
        They are 0 past a symbol's own bits.

    >>> import numpy as np
    >>> import grs_sionna as grs
    >>> y, gain = np.array([1 - 1j], np.complex64), np.array([[1, 0.3]], np.complex64)
    >>> np.asarray(grs.phy.LayerDemapper(2)(y, gain, 0.1, [2, 2])) > 0
    array([[False,  True]])
    """

    def __init__(
        self,
        max_bits_per_symbol: int,
        max_points: int = 64,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision=precision, device=device)
        if count("max_bits_per_symbol", max_bits_per_symbol) not in qam.ORDERS:
            raise ValueError(f"max_bits_per_symbol must be 2, 4, 6, 8 or 10, got {max_bits_per_symbol}")
        self._depth = max_bits_per_symbol // 2
        self._num_bit_pairs = (count("max_points", max_points).bit_length() - 1) // 2
        self._levels = backend.as_real(qam.levels(self._depth), self.precision, self.device)
        labels = qam.labels(self._depth)
        # A label's bits as [labels, bit, value], with a 1 at the value that the bit has.
        values = np.stack([labels == 0, labels == 1], axis=-1)
        self._values = backend.as_real(values, self.precision, self.device)
        # For each bit and value, the labels that have it, and the values of their other bits.
        halves = np.argsort(labels.T, axis=-1, kind="stable").reshape(self._depth, 2, -1)
        others = ~np.eye(self._depth, dtype=bool)[:, None, None, :, None]
        self._halves = backend.as_real(halves, self.precision, self.device)
        self._other_values = backend.as_real(values[halves] & others, self.precision, self.device)

    def call(
        self, y: Tensor, gain: Tensor, no: Tensor, num_bits_per_symbol: Tensor, prior: Tensor | None = None
    ) -> Tensor:
        if len(gain.shape) != len(y.shape) + 1:
            raise ValueError(f"gain must have the shape of y, {list(y.shape)}, and an axis of layers")
        outer, num_layers, depth = backend.shape(y), gain.shape[-1], self._depth

        def flat(x: Tensor, *inner: int) -> Tensor:
            whole = backend.broadcast_to(backend.as_real(x, self.precision, self.device), [*outer, *inner])
            return backend.reshape(whole, [-1, *inner])

        # Real pairs [symbols, ..., axis] in units of the noise, whose power may be near underflow.
        scale = flat(no)[:, None] ** -0.5
        received = backend.stack([flat(backend.real(y)), flat(backend.imag(y))], -1) * scale
        g_re, g_im = (flat(part(gain), num_layers) * scale for part in (backend.real, backend.imag))
        levels = backend.take(self._levels, flat(num_bits_per_symbol, num_layers) / 2, 0)
        prior = flat(0.0 if prior is None else prior, num_layers, 2 * depth)
        prior = backend.reshape(prior, [-1, num_layers, depth, 2])
        # The likelier value of a bit gets 0, so that a large prior does not round the other terms away.
        bit_prior = backend.stack([-prior - abs(prior), prior - abs(prior)], -1) / 2
        log_prior = backend.einsum("slbav,pbv->slap", bit_prior, self._values)

        # Each hypothesis on the other layers leaves a residual [symbols, hypotheses, axis].
        residual, log_weight, variance = received[:, None], 0 * scale, 1 + 0 * scale[:, 0]
        for other in range(1, num_layers):
            pairs = min((self._num_bit_pairs + num_layers - 1 - other) // (num_layers - 1), depth)
            centres, weights, spread = _clusters(levels[:, other], log_prior[:, other], 2**pairs)
            variance = variance + (g_re[:, other] ** 2 + g_im[:, other] ** 2) * spread
            offsets = _rotate(centres, g_re[:, other], g_im[:, other])
            num_hypotheses = residual.shape[1] * 4**pairs
            residual = backend.reshape(residual[:, :, None] - offsets[:, None], [-1, num_hypotheses, 2])
            log_weight = backend.reshape(log_weight[:, :, None] + weights[:, None], [-1, num_hypotheses])

        own_re, own_im = g_re[:, 0] + 1e-9, g_im[:, 0]  # The offset gives a gain of 0 a phase.
        amplitude = (own_re**2 + own_im**2) ** 0.5
        aligned = _rotate(residual, own_re / amplitude, -own_im / amplitude)
        distance = aligned[..., None] - (amplitude[:, None] * levels[:, 0])[:, None, None]
        metric = -distance * distance / variance[:, None, None, None]  # [symbols, hypotheses, axis, labels]
        if num_layers > 1:
            evidence = backend.logsumexp(metric + log_prior[:, None, 0], -1)
            other_axis = backend.stack([evidence[..., 1], evidence[..., 0]], -1)
            metric = metric + (log_weight[..., None] + other_axis)[..., None]
        likelihood = backend.take(backend.logsumexp(metric, 1), self._halves, 2)

        # A bit's own prior is left out. Subtracting it from the posterior would fail where that saturates.
        other_bits = backend.einsum("scaw,bvpcw->sabvp", bit_prior[:, 0], self._other_values)
        extrinsic = backend.logsumexp(likelihood + other_bits, -1)  # [symbols, axis, bit, value]
        llr = backend.transpose(extrinsic[..., 1] - extrinsic[..., 0], [0, 2, 1])
        return backend.reshape(llr, [*outer, 2 * depth])


def _clusters(levels: Tensor, log_prior: Tensor, per_axis: int) -> tuple[Tensor, Tensor, Tensor]:
    """Group a layer's points by their leading bits, which in a Gray labelling makes compact clusters.

    Returns the clusters' centres `[symbols, clusters, axis]`, their log-probabilities `[symbols, clusters]`
    up to a constant, and the mean variance inside them `[symbols]`.
    """
    size = levels.shape[-1] // per_axis
    levels = backend.reshape(levels, [-1, 1, per_axis, size])
    log_prior = backend.reshape(log_prior, [-1, 2, per_axis, size])
    inside, weight = backend.softmax(log_prior, -1), backend.logsumexp(log_prior, -1)
    centre = backend.total(inside * levels, -1)
    spread = backend.total(inside * (levels - centre[..., None]) ** 2, -1) * backend.softmax(weight, -1)

    in_phase, quadrature = centre[:, 0, :, None], centre[:, 1, None, :]
    centres = backend.stack([in_phase + 0 * quadrature, quadrature + 0 * in_phase], -1)
    weights = weight[:, 0, :, None] + weight[:, 1, None, :]
    return (
        backend.reshape(centres, [-1, per_axis**2, 2]),
        backend.reshape(weights, [-1, per_axis**2]),
        backend.total(spread, [1, 2]),
    )


def _rotate(points: Tensor, by_re: Tensor, by_im: Tensor) -> Tensor:
    """Multiply real pairs `[symbols, points, axis]` by one complex number for each symbol."""
    re, im, by_re, by_im = points[..., 0], points[..., 1], by_re[:, None], by_im[:, None]
    return backend.stack([re * by_re - im * by_im, re * by_im + im * by_re], -1)
