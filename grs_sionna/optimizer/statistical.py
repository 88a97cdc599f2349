"""CSIT that holds for many slots of fast fading: the channel's covariance, or samples of it."""

from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from grs_sionna._arrays import Complex, checked_covariance, complex_array, count
from grs_sionna.optimizer.axes import antennas_as_users, checked_channel
from grs_sionna.optimizer.csit import Csit, Draw, Found, with_gap
from grs_sionna.optimizer.formulation import problem_of, shared_layers
from grs_sionna.optimizer.models.bundles import BundledFading, bundle_sizes, on_all_subcarriers
from grs_sionna.optimizer.models.gaussian_fading import GaussianFading
from grs_sionna.optimizer.models.rate_model import RateModel, relative_sizes
from grs_sionna.optimizer.models.sample_average import SampleAverage
from grs_sionna.optimizer.request import Request
from grs_sionna.optimizer.search import Search
from grs_sionna.optimizer.solver.problem import Solution, best_of
from grs_sionna.splitting.schemes import NeedsChannelError

_FINE_SHARES = 48


class Covariance(Csit):
    """The arguments `covariance` and `num_subcarriers` of `optimize_ergodic`."""

    def __init__(self, covariance: Any, num_subcarriers: int | None, draw: Draw | None = None) -> None:
        layouts = "users, subcarriers, antennas, antennas", "users, antennas, antennas"
        self._given = given = complex_array("covariance", covariance, *layouts)
        width = _subcarriers("covariance", given.shape[1] if given.ndim == 4 else None, num_subcarriers)
        super().__init__((len(given), width, given.shape[-1]), draw)

    def check(self, request: Request) -> None:
        _check_scheme(request)
        request.check_size("covariance", self.shape, statistical=True)

    def solve(self, search: Search) -> Found:
        request, largest = search.request, np.abs(self._matrices).max(axis=(1, 2, 3)) ** 0.5
        matrices = self._matrices * request.amplitude(self.shape[1], largest)[..., None] ** 2
        model = _fading(search, matrices)
        if request.solver == "fast":
            return Found(_exact(search, model, matrices), model)
        algorithm = import_module(f"grs_sionna.optimizer.paper.{request.solver}")  # CVXPY is slow to load.
        return Found(
            search.transfer(lambda asked: algorithm.solve(asked.request, model), model, model), model
        )

    @cached_property
    def _matrices(self) -> Complex:
        """For each subcarrier. They are not built before the size is checked."""
        matrices = checked_covariance("covariance", self._given)
        return matrices if matrices.ndim == 4 else np.repeat(matrices[:, None], self.shape[1], axis=1)


class ChannelSamples(Csit):
    """The arguments `samples`, `num_subcarriers` and `rx_antennas` of `optimize_ergodic`."""

    def __init__(
        self,
        samples: Any,
        num_subcarriers: int | None = None,
        draw: Draw | None = None,
        rx_antennas: int | None = None,
    ) -> None:
        h = checked_channel("samples", samples, rx_antennas, "samples")
        if len(h) < 4:
            raise ValueError(f"samples must hold at least 4 draws, half of them to report on, got {len(h)}")
        _subcarriers("samples", h.shape[2], num_subcarriers)
        super().__init__(h.shape[1:], draw)
        self._h = antennas_as_users(h, rx_antennas)

    def check(self, request: Request) -> None:
        _check_scheme(request)
        if request.solver != "fast":
            raise ValueError(f'solver {request.solver!r} needs a covariance; with samples use solver="fast"')
        request.check_size("samples", self.shape, len(self._h), rx_antennas=self.rx_antennas or 1)

    def solve(self, search: Search) -> Found:
        request, sizes = search.request, bundle_sizes(self.shape[1], search.request.bundle)

        def halves() -> tuple[SampleAverage, SampleAverage]:
            ports, largest = self.ports(request), np.abs(self._h).max(axis=(0, 2, 3))
            amplitude = request.amplitude(self.shape[1], largest, ports.rx_antennas)
            h = np.random.default_rng([request.seed, 1]).permutation(self._h) * amplitude
            seen, unseen = np.split(h, [len(h) // 2])
            model = (
                on_all_subcarriers(seen, sizes, ports) if sizes[0] > 1 else SampleAverage(seen, ports=ports)
            )
            return model, SampleAverage(unseen, ports=ports)

        seen, unseen = (with_gap(search, half) for half in search.model(("halves", request.seed), halves))
        return Found(search.transfer(lambda asked: asked.solve(seen), seen, unseen), unseen, unseen)


def _check_scheme(request: Request) -> None:
    if request.kind.is_orthogonal:
        raise NeedsChannelError(
            f'scheme "{request.scheme}" needs the channel of each slot to assign its subcarriers, so it '
            'cannot work from statistics; the nearest scheme that can is "noma", which may share out the '
            "subcarriers too"
        )


def _fading(search: Search, matrices: Complex) -> RateModel:
    """The model of the band, or of its first subcarriers."""
    gap, is_limited = search.request.gap, search.request.limits_antennas
    sizes = bundle_sizes(matrices.shape[1], search.request.bundle)

    def model() -> RateModel:
        if sizes[0] > 1:
            return BundledFading(matrices, sizes, gap)
        return GaussianFading(matrices, gap, every_antenna=is_limited)

    return search.model(("fading", matrices.shape[1], gap, is_limited), model)


def _exact(search: Search, model: RateModel, matrices: Complex) -> Solution:
    """Where all subcarriers are alike, a few stand for all.

    If those come out different, the users share them out. A fair objective or minimum rates then depend on
    the exact shares, which takes more subcarriers.
    """
    request, width, least = search.request, len(model.sizes), 2 * len(matrices)
    are_alike = np.abs(matrices - matrices[:, :1]).max() <= 1e-9 * np.abs(matrices).max()
    if width < 2 * least or not are_alike or request.warm_start:
        return search.solve(model)
    solution = _repeated(search, model, matrices, least)
    problem = problem_of(request, solution.splitting, model)
    spectrum = problem.rows(solution.orders).bounds.spectrum(solution.w) / relative_sizes(model)
    came_out_alike = np.ptp(spectrum, axis=1).max() <= 0.01 * spectrum.max()
    if problem.program.is_plain_sum or (solution.feasible and came_out_alike):
        return solution
    return best_of(_repeated(search, model, matrices, max(_FINE_SHARES, least)), solution)


def _repeated(search: Search, model: RateModel, matrices: Complex, least: int) -> Solution:
    """The solution on `least` subcarriers or up to twice as many, repeated over the band."""
    request, width = search.request, len(model.sizes)
    period = next((size for size in range(least, 2 * least) if width % size == 0), least)
    if width < 2 * least:
        return search.solve(model)
    few = _fading(search, matrices[:, : period * request.bundle])
    solution = search.transfer(lambda asked: asked.solve(few), few, model)
    if model.sizes.sum() % few.sizes.sum():  # The last, cut repetition upsets the shares.
        return best_of(
            solution,
            search.nesting(model).go_on(request.kind, request.joint, shared_layers(request, model), solution),
        )
    return solution


def _subcarriers(name: str, in_array: int | None, given: int | None) -> int:
    if given is None:
        if in_array is None:
            raise ValueError(f"num_subcarriers is needed when {name} has one matrix per user")
        return in_array
    if in_array not in (None, count("num_subcarriers", given)):
        raise ValueError(f"num_subcarriers is {given}, but {name} has {in_array} subcarriers")
    return int(given)
