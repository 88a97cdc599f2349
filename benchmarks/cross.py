"""The tests' crosses of the link's options, at length: `python -m benchmarks.cross [KIND [FIRST STOP]]`.

A curve is marked ! if its error rate is significantly above twice its target, > if it is ahead of grs, and
v if it has fallen with the SNR. The kinds that end in "-2" give each user two antennas.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from tests import drop_cross, link_cross
from tests.link_cross import Outcome

Marks = list[str]


def shown(outcomes: dict[str, Outcome], marks: dict[str, str]) -> str:
    return "  ".join(
        f"{scheme} {one.throughputs.mean():6.3f} {one.blocks.error_rate or 0:.4f}{marks[scheme]:1}"
        for scheme, one in outcomes.items()
    )


def knowledge(seed: int, rx_antennas: int | None = None) -> Marks:
    """A case gets more frames if a curve is at twice the target, since a few hundred blocks cannot tell."""
    case, limit = link_cross.Case(seed, rx_antennas), 2 * link_cross.TARGET_BLER
    outcomes = link_cross.run(case, 200, num_parts=10)
    if any((one.blocks.error_rate or 0.0) >= limit for one in outcomes.values()):
        outcomes = link_cross.run(case, 1500, num_parts=10)
    marks = {
        scheme: "!" * one.is_surely_over(limit) + ">" * outcomes["grs"].is_surely_behind(one)
        for scheme, one in outcomes.items()
    }
    print(f"{seed:3} {case!s:36}", shown(outcomes, marks), flush=True)
    return list(marks.values())


def over_snrs(kind: Callable[[int], Any], seed: int) -> Marks:
    case, lower, found = kind(seed), {}, []
    target = case.config.target_bler
    print(f"{seed:3} {case}")
    for snr_db in case.snrs_db:
        outcomes = drop_cross.run(
            case, snr_db, num_parts=6, num_frames={0.1: 20, 0.01: 50, 0.001: 100}[target]
        )
        marks = {
            scheme: "!" * one.is_surely_over(2 * target) + "v" * drop_cross.falls(lower.get(scheme, one), one)
            for scheme, one in outcomes.items()
        }
        print(f"    {snr_db} dB", shown(outcomes, marks), flush=True)
        lower, found = outcomes, [*found, *marks.values()]
    return found


KINDS = {
    "knowledge": (knowledge, 36),
    "moving": (partial(over_snrs, drop_cross.Moving), 12),
    "near-and-far": (partial(over_snrs, drop_cross.NearAndFar), 4),
    "knowledge-2": (partial(knowledge, rx_antennas=2), 12),
    "moving-2": (partial(over_snrs, partial(drop_cross.Moving, rx_antennas=2)), 4),
    "near-and-far-2": (partial(over_snrs, partial(drop_cross.NearAndFar, rx_antennas=2)), 2),
}


def main(arguments: list[str]) -> int:
    marks: Marks = []
    for kind in arguments[:1] or KINDS:
        run, num_cases = KINDS[kind]
        marks += [mark for seed in range(*map(int, arguments[1:] or [num_cases])) for mark in run(seed)]
    print(f"{len(marks)} curves; marked:", *(f"{sign} {''.join(marks).count(sign)}" for sign in "!>v"))
    return int(any(marks))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
