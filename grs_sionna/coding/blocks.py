"""Counting code blocks."""

from collections.abc import Iterable
from typing import NamedTuple


class Blocks(NamedTuple):
    """Code blocks sent, and how many of them failed."""

    sent: int = 0
    failed: int = 0

    @property
    def error_rate(self) -> float | None:
        """The share that failed, or None if none was sent."""
        return self.failed / self.sent if self.sent else None


NO_BLOCKS = Blocks()


def total(counts: Iterable[Blocks]) -> Blocks:
    """The sum of several counts."""
    return Blocks(*map(sum, zip(*counts, strict=True)))
