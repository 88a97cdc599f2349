"""Ratios of two sums over slots, such as errors over blocks, with intervals over the drops."""

from scipy.special import betaincinv

from grs_sionna.study.results.drop_means import DropLengths

_ROUNDING = 1e-13
"""A sum of squares under this share of its terms is what their cancellation left, and counts as zero."""


class Ratio:
    """The sum of the tops over the sum of the bottoms, of slots that come drop by drop.

    Attributes:
        top, bottom: the sums so far.
    """

    def __init__(self) -> None:
        self.top = self.bottom = 0.0
        self._drop: int | None = None
        self._drop_top = self._drop_bottom = 0.0
        self._length, self._lengths = 0, DropLengths()
        self._top_squares = self._products = self._bottom_squares = 0.0

    @property
    def value(self) -> float | None:
        return self.top / self.bottom if self.bottom else None

    def add(self, drop: int, top: float, bottom: float) -> None:
        """Take the next slot, which belongs to `drop`."""
        if drop != self._drop:
            self._close_drop()
        self._drop = drop
        self._length += 1
        self.top, self.bottom = self.top + top, self.bottom + bottom
        self._drop_top, self._drop_bottom = self._drop_top + top, self._drop_bottom + bottom

    def half_width(self) -> float | None:
        """After the last slot: that of Student's 95% interval, by the delta method. It needs two drops."""
        self._close_drop()
        if (value := self.value) is None:
            return None
        return self._lengths.half_width(self._squares_around(value), self.bottom)

    def share_limits(self) -> tuple[float | None, float | None]:
        """After the last slot: the ends of a 95% interval, where each top counts a part of its bottom.

        Student's interval fails for rare errors that come in bursts: the sample may hold no burst at all.
        Clopper and Pearson's ends are quantiles of the randomly reweighted sample, with one more success or
        one more failure. Here a whole drop is added in their place, so nothing is assumed about the blocks
        within a drop. With one block in each drop, the two intervals are the same.
        """
        self._close_drop()
        if not self.bottom:
            return None, None
        low = self._quantile(0.025, added_share=0.0) if self.top else 0.0
        high = self._quantile(0.975, added_share=1.0) if self.top < self.bottom else 1.0
        return low, high

    def _quantile(self, level: float, added_share: float) -> float:
        """Of the beta distribution with the ratio's mean and variance under uniform Dirichlet weights."""
        size, num_drops = self.bottom / self._lengths.num_drops, self._lengths.num_drops + 1
        mean = (self.top + added_share * size) / (self.bottom + size)
        squares = self._squares_around(mean) + (size * (added_share - mean)) ** 2
        variance = squares / (self.bottom + size) ** 2 * num_drops / (num_drops + 1)
        # Drops of very unequal size count as few, but never as less than one.
        count = max(mean * (1 - mean) / variance - 1, 1.0)
        return float(betaincinv(count * mean, count * (1 - mean), level))

    def _squares_around(self, value: float) -> float:
        squares = self._top_squares - 2 * value * self._products + value**2 * self._bottom_squares
        return squares if squares > _ROUNDING * self._top_squares else 0.0

    def _close_drop(self) -> None:
        top, bottom = self._drop_top, self._drop_bottom
        if top or bottom:  # A drop without either says nothing about the ratio.
            self._lengths.add(self._length)
        self._length = 0
        self._top_squares += top**2
        self._products += top * bottom
        self._bottom_squares += bottom**2
        self._drop_top = self._drop_bottom = 0.0
