"""What the transmitter knows of one slot: its channel, or an estimate with a Gaussian error."""

from copy import copy

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Complex, checked_covariance, complex_array, count
from grs_sionna.optimizer.models import bundles
from grs_sionna.optimizer.models.rate_model import covariance_factors
from grs_sionna.optimizer.models.sample_average import SampleAverage
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.sharing import shared


class Knowledge:
    """The arguments `h`, `error_variance` and `num_samples` of `optimize`, checked and scaled."""

    def __init__(
        self, request: Request, h: ArrayLike, error_variance: ArrayLike, num_samples: int | None
    ) -> None:
        if len(getattr(h, "shape", ())) == 4:
            raise ValueError(
                "h must have shape [users, subcarriers, antennas], but has 4 axes: "
                "use optimize_batch for a batch"
            )
        channel = complex_array("h", h, "users, subcarriers, antennas")
        num_users, width, num_antennas = channel.shape
        error = error_factors(error_variance, num_users, num_antennas)
        self._sizes = bundles.bundle_sizes(width, request.bundle)
        self._is_bundled = len(self._sizes) < width
        if num_samples is None:
            num_samples = max(32 if self._is_bundled else 64, 4 * num_antennas, 1024 // len(self._sizes))
        self._num_seen = count("num_samples", num_samples, least=2)
        # These are drawn on every subcarrier, and those that are seen once for a bundle.
        size = int(self._sizes[0])
        self._num_held_out = max(self._num_seen // size, 256 // size, 16, 16384 // width)
        self._request, self.is_exact = request, not error.any()
        in_memory = 1 if self.is_exact else -(-self._num_seen // size) + self._num_held_out
        request.check_size("h", (num_users, width, num_antennas), in_memory)
        amplitude = request.amplitude(
            width, np.abs(channel).max(axis=(1, 2)) + np.abs(error).max(axis=(1, 2))
        )
        self.channel, self._error = channel * amplitude, error * amplitude

    def exact(self) -> SampleAverage:
        """The rate model of a channel without error."""
        h, gap, is_limited = self.channel[None], self._request.gap, self._request.limits_antennas
        if self._is_bundled:
            return _with_gap(shared(lambda: bundles.on_all_subcarriers(h, self._sizes), h, self._sizes), gap)
        return shared(lambda: SampleAverage(h, gap, every_antenna=is_limited), h, gap, is_limited)

    def sketch(self) -> SampleAverage | None:
        """The model of a few subcarriers in each bundle, if they can stand for all."""

        def model() -> SampleAverage | None:
            number = bundles.num_representatives(self.channel, self._sizes)
            if number == self._sizes[0]:
                return None
            few = bundles.spread_out(self.channel, self._sizes, number)
            return SampleAverage(few, sizes=self._sizes)

        found = shared(model, self.channel, self._sizes) if self._is_bundled else None
        return _with_gap(found, self._request.gap) if found else None

    def samples(self) -> tuple[SampleAverage, SampleAverage]:
        """The rate models of the samples that a solver sees, and of those that its rates are reported on."""
        channel, error, seed, sizes = self.channel, self._error, self._request.seed, self._sizes

        def models() -> tuple[SampleAverage, SampleAverage]:
            rng, number = np.random.default_rng([seed, 1]), self._num_seen
            if self._is_bundled:  # Each subcarrier that must be seen gets the same number of samples.
                number += -number % bundles.num_representatives(channel, sizes)
            seen = bundles.spread_out(channel, sizes, number)
            seen = seen + draw_errors(rng, error, len(sizes), number, exact=True)
            unseen = channel + draw_errors(rng, error, channel.shape[1], self._num_held_out)
            return SampleAverage(seen, sizes=sizes), SampleAverage(unseen)

        seen, unseen = shared(models, channel, error, seed, self._num_seen, sizes)
        return _with_gap(seen, self._request.gap), _with_gap(unseen, self._request.gap)


def _with_gap(model: SampleAverage, gap: float) -> SampleAverage:
    """The link designs for several gaps, which can share the arrays."""

    def twin() -> SampleAverage:
        other = copy(model)
        other.gap = gap
        return other

    return shared(twin, model, gap)


def error_factors(error_variance: ArrayLike, num_users: int, num_antennas: int) -> Complex:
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


def draw_errors(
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
