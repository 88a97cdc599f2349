"""Channel state information at the transmitter (CSIT), with a class for each kind.

Those of one slot are here: its channel, or an estimate. `statistical.py` has a covariance and samples.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Complex, checked_covariance, complex_array, count
from grs_sionna.optimizer.axes import antennas_as_users, checked_channel
from grs_sionna.optimizer.models import bundles
from grs_sionna.optimizer.models.rate_model import RateModel, covariance_factors
from grs_sionna.optimizer.models.sample_average import Ports, SampleAverage
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.search import Search
from grs_sionna.optimizer.solver.problem import Solution
from grs_sionna.splitting.limits import checked_streams

Draw = Callable[[], Complex]
"""Gives equally likely channels of a slot, `[samples, users, subcarriers, (rx_antennas,) antennas]`."""


class Found(NamedTuple):
    """A solution, and the model of its rates. `held_out` is that model if they are means over samples."""

    solution: Solution
    model: RateModel
    held_out: SampleAverage | None = None


class Csit(ABC):
    """What the transmitter knows of channels of the `shape` `[users, subcarriers, antennas]`.

    Args:
        shape: that of the channel, with or without an axis `rx_antennas` before the last.
        draw: for link adaptation. Its draws are correlated over the subcarriers as the true channel is, of
            which the optimiser needs to know nothing.

    Attributes:
        rx_antennas: None unless channels and draws have that axis, and beams one for the streams.
    """

    def __init__(self, shape: tuple[int, ...], draw: Draw | None) -> None:
        self.shape, self._draw = (shape[0], shape[1], shape[-1]), draw
        self.rx_antennas = shape[2] if len(shape) == 4 else None

    def ports(self, request: Request) -> Ports:
        rx_antennas = self.rx_antennas or 1
        return Ports(rx_antennas, checked_streams(request.streams, rx_antennas, self.shape[2]))

    @cached_property
    def draws(self) -> Complex:
        assert self._draw is not None, "this CSIT was made for the optimiser alone"
        return self._draw()

    @abstractmethod
    def check(self, request: Request) -> None:
        """Refuse a request that this kind cannot serve, or that is too large."""

    @abstractmethod
    def solve(self, search: Search) -> Found:
        """Build the rate models, and solve on them."""


class KnownChannel(Csit):
    """The slot's channel `h`, `[users, subcarriers, (rx_antennas,) antennas]`."""

    def __init__(self, h: Complex) -> None:
        super().__init__(h.shape, lambda: h[None])
        self.h = h

    def check(self, request: Request) -> None:
        request.check_size("h", self.shape, rx_antennas=self.rx_antennas or 1)

    def solve(self, search: Search) -> Found:
        request, h, (model, _) = search.request, self._scaled(search), self.models(search)
        sizes = model.sizes

        def of_a_few_subcarriers() -> SampleAverage | None:
            number = bundles.num_representatives(h, sizes)
            return (
                None
                if number == sizes[0]
                else SampleAverage(
                    bundles.spread_out(h, sizes, number), sizes=sizes, ports=self.ports(request)
                )
            )

        if sizes[0] > 1 and (subset := search.model("subset", of_a_few_subcarriers)):
            return Found(search.on_subset(with_gap(search, subset), model, h), model)
        if request.solver != "cccp" or request.kind.is_orthogonal:
            return Found(search.solve(model, h), model)
        from grs_sionna.optimizer.paper import cccp  # CVXPY takes a second to load.

        return Found(cccp.solve(request, model), model)

    def models(self, search: Search) -> tuple[SampleAverage, SampleAverage | None]:
        """The rate model that a solver sees, and no other to report on."""
        h, sizes = self._scaled(search)[None], bundles.bundle_sizes(self.shape[1], search.request.bundle)
        ports = self.ports(search.request)
        if sizes[0] > 1:
            model = search.model("bundles", lambda: bundles.on_all_subcarriers(h, sizes, ports))
        else:
            is_limited = search.request.limits_antennas
            model = search.model(
                ("exact", is_limited), lambda: SampleAverage(h, every_antenna=is_limited, ports=ports)
            )
        return with_gap(search, model), None

    def _scaled(self, search: Search) -> Complex:
        def scaled() -> Complex:
            h = antennas_as_users(self.h, self.rx_antennas)
            return h * search.request.amplitude(
                self.shape[1], np.abs(h).max(axis=(1, 2)), self.rx_antennas or 1
            )

        return search.model("h", scaled)


class ChannelEstimate(Csit):
    """An estimate `h` with a Gaussian error, whose covariances have the factors `[users, antennas, rank]`.

    Each of a user's antennas has such an error, independent of the others'.
    """

    def __init__(self, h: Complex, error: Complex, num_samples: int | None, draw: Draw | None) -> None:
        super().__init__(h.shape, draw)
        self.h, self.error, self._num_samples = h, error, num_samples

    def check(self, request: Request) -> None:
        if request.solver == "cccp":
            raise ValueError("solver 'cccp' needs the exact channel; with error_variance use solver=\"fast\"")
        num_seen, num_held_out = self._counts(request)
        num_samples = -(-num_seen // min(request.bundle, self.shape[1])) + num_held_out
        request.check_size("h", self.shape, num_samples, rx_antennas=self.rx_antennas or 1)

    def solve(self, search: Search) -> Found:
        (seen, unseen), (h, _) = self.models(search), self._scaled(search.request)
        return Found(search.transfer(lambda asked: asked.solve(seen, h), seen, unseen), unseen, unseen)

    def models(self, search: Search) -> tuple[SampleAverage, SampleAverage]:
        """The rate models of the samples that a solver sees, and of those that its rates are reported on."""
        request, sizes = search.request, bundles.bundle_sizes(self.shape[1], search.request.bundle)

        def drawn() -> tuple[SampleAverage, SampleAverage]:
            (h, error), (number, num_held_out) = self._scaled(request), self._counts(request)
            rng = np.random.default_rng([request.seed, 1])
            if sizes[0] > 1:  # Each subcarrier that must be seen gets the same number of samples.
                number += -number % bundles.num_representatives(h, sizes)
            seen = bundles.spread_out(h, sizes, number) + _draw_errors(
                rng, error, len(sizes), number, exact=True
            )
            unseen, ports = h + _draw_errors(rng, error, h.shape[1], num_held_out), self.ports(request)
            return SampleAverage(seen, sizes=sizes, ports=ports), SampleAverage(unseen, ports=ports)

        seen, unseen = search.model(("samples", request.seed), drawn)
        return with_gap(search, seen), with_gap(search, unseen)

    def _counts(self, request: Request) -> tuple[int, int]:
        """The samples that are seen, once for a bundle, and those that are held out, on every subcarrier."""
        _, width, num_antennas = self.shape
        size = min(request.bundle, width)
        num_seen = self._num_samples or max(
            32 if size > 1 else 64, 4 * num_antennas, 1024 // -(-width // size)
        )
        return num_seen, max(num_seen // size, 256 // size, 16, 16384 // width)

    def _scaled(self, request: Request) -> tuple[Complex, Complex]:
        h, rx_antennas = antennas_as_users(self.h, self.rx_antennas), self.rx_antennas or 1
        error = self.error.repeat(rx_antennas, axis=0)
        largest = np.abs(h).max(axis=(1, 2)) + np.abs(error).max(axis=(1, 2))
        amplitude = request.amplitude(self.shape[1], largest, rx_antennas)
        return h * amplitude, error * amplitude


SlotCsit = KnownChannel | ChannelEstimate


def slot_csit(
    h: ArrayLike,
    error_variance: ArrayLike = 0.0,
    num_samples: int | None = None,
    draw: Draw | None = None,
    rx_antennas: int | None = None,
) -> SlotCsit:
    """From the arguments of `optimize` that have these names."""
    channel = checked_channel("h", h, rx_antennas)
    error = _error_factors(error_variance, len(channel), channel.shape[-1])
    num_samples = None if num_samples is None else count("num_samples", num_samples, least=2)
    return ChannelEstimate(channel, error, num_samples, draw) if error.any() else KnownChannel(channel)


def with_gap(search: Search, model: SampleAverage) -> SampleAverage:
    """The model at the request's coding gap. The link designs for several, which share the arrays."""

    def twin() -> SampleAverage:
        other = copy(model)
        other.gap = search.request.gap
        return other

    return search.memory.recall((model, search.request.gap), twin)


def _error_factors(error_variance: ArrayLike, num_users: int, num_antennas: int) -> Complex:
    """`[users, antennas, rank]`."""
    try:
        scalar = np.ndim(error_variance) == 0
    except ValueError:
        scalar = False
    given = [error_variance] * num_users if scalar else error_variance
    error = complex_array("error_variance", given, "users", "users, antennas, antennas")
    if error.shape not in ((num_users,), (num_users, num_antennas, num_antennas)):
        raise ValueError(
            f"error_variance must be a number, [{num_users}] or "
            f"[{num_users}, {num_antennas}, {num_antennas}] to fit h, got shape {list(error.shape)}"
        )
    if error.ndim == 3:
        return covariance_factors(checked_covariance("error_variance", error))
    if (error.real < 0).any() or error.imag.any():
        raise ValueError(f"error_variance must be real and non-negative, got {error_variance!r}")
    return np.asarray(np.sqrt(error)[:, None, None] * np.eye(num_antennas), dtype=complex)


def _draw_errors(
    rng: np.random.Generator, factors: Complex, width: int, size: int, exact: bool = False
) -> Complex:
    """Gaussian errors `[size, users, width, antennas]`.

    With `exact`, their sample mean and covariance are the true ones, which leaves a solver far less chance
    variation to fit.
    """
    num_users, _, rank = factors.shape
    white = rng.standard_normal((num_users, width, size, rank, 2)).view(complex)[..., 0] / np.sqrt(2)
    if exact and size > rank:
        left, _, right = np.linalg.svd(white - white.mean(axis=-2, keepdims=True), full_matrices=False)
        white = left @ right * np.sqrt(size)
    return np.asarray(white @ factors.swapaxes(1, 2)[:, None]).transpose(2, 0, 1, 3)
