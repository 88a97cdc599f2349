"""What the transmitter knows of one slot: its channel, or an estimate with a Gaussian error."""

import numpy as np
from numpy.typing import ArrayLike

from grs_sionna._arrays import Complex, checked_covariance, complex_array, count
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
        if num_samples is None:
            num_samples = max(64, 4 * num_antennas, 1024 // width)
        self._num_seen = count("num_samples", num_samples, least=2)
        self._num_held_out = max(self._num_seen, 256, 16384 // width)
        self._request, self.is_exact = request, not error.any()
        in_memory = 1 if self.is_exact else self._num_seen + self._num_held_out
        request.check_size("h", (num_users, width, num_antennas), in_memory)
        amplitude = request.amplitude(
            width, np.abs(channel).max(axis=(1, 2)) + np.abs(error).max(axis=(1, 2))
        )
        self.channel, self._error = channel * amplitude, error * amplitude

    def exact(self) -> SampleAverage:
        """The rate model of a channel without error."""
        gap = self._request.gap
        return shared(lambda: SampleAverage(self.channel[None], gap), self.channel, gap)

    def samples(self) -> tuple[SampleAverage, SampleAverage]:
        """The rate models of the samples that a solver sees, and of those that its rates are reported on."""
        channel, error, seed, gap = self.channel, self._error, self._request.seed, self._request.gap

        def models() -> tuple[SampleAverage, SampleAverage]:
            rng = np.random.default_rng([seed, 1])
            seen = channel + draw_errors(rng, error, channel.shape[1], self._num_seen, exact=True)
            unseen = channel + draw_errors(rng, error, channel.shape[1], self._num_held_out)
            return SampleAverage(seen, gap), SampleAverage(unseen, gap)

        return shared(models, channel, error, seed, self._num_seen, gap)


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
