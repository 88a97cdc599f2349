"""The tests' cross of pilots, knowledge, users and schemes, at length. Arguments give a range of cases."""

import sys

from grs_sionna.coding.blocks import total
from tests.link_cross import TARGET_BLER, Case, run

NUM_FRAMES, MORE_FRAMES = 200, 1500
"""A case gets more frames if a curve is at twice the target, since a few hundred blocks cannot tell."""


def main(seeds: range) -> int:
    everything, worst, over, behind = [], 0.0, 0, 0
    for case in map(Case, seeds):
        outcomes = run(case, NUM_FRAMES, num_parts=10)
        if any((one.blocks.error_rate or 0.0) >= 2 * TARGET_BLER for one in outcomes.values()):
            outcomes = run(case, MORE_FRAMES, num_parts=10)
        cells = []
        for scheme, one in outcomes.items():
            bler = one.blocks.error_rate or 0.0
            is_over = bler >= 3 * TARGET_BLER
            is_ahead = outcomes["grs"].is_surely_behind(one)
            cells.append(f"{scheme} {one.throughputs.mean():6.3f} {bler:.3f}{'!' * is_over}{'>' * is_ahead}")
            everything.append(one.blocks)
            worst, over, behind = max(worst, bler), over + is_over, behind + is_ahead
        print(f"{case.seed:3} {case!s:36}", "  ".join(cells), flush=True)
    blocks = total(everything)
    print(f"{blocks.sent:,} blocks: bler {blocks.error_rate:.4f} overall and {worst:.3f} at worst")
    print(f"curves at three times the target or more (!): {over}; schemes ahead of grs (>): {behind}")
    return int(over + behind > 0)


if __name__ == "__main__":
    sys.exit(main(range(*map(int, sys.argv[1:] or [36]))))
