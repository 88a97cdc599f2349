"""The coded link: its goodput, and the order of the schemes.

python -m benchmarks.link
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import stdtrit

import grs_sionna as grs
from benchmarks.problems import APART, PAPER, PAPER_REQUESTS, TOGETHER, at_snr, ring_channel, unicast
from grs_sionna.fading import draw_channels, one_ring
from grs_sionna.fading.imperfect import NUM_DRAWS
from grs_sionna.link.reports.batch_report import Item
from grs_sionna.optimizer.statistical import Covariance
from tests.slots import blocks_of, send_each, slot_of

FADING_SLOTS = 16
HEAVY_PRIVATE = grs.Demand(PAPER_REQUESTS, {1: 2, 2: 2, 3: 2})


def slow_fading(
    demand: grs.Demand, azimuth_deg: tuple[float, ...], snr_db: float, slots: int, scheme: str = "grs"
) -> list[Item]:
    channels = enumerate(ring_channel(azimuth_deg, seed=seed) for seed in range(slots))
    return send_each(
        slot_of(demand, h[None], seed, scheme=scheme, **at_snr(h, snr_db)) for seed, h in channels
    )


def fast_fading(azimuth_deg: tuple[float, ...], frames: int) -> list[Item]:
    covariance = one_ring(4, azimuth_deg, 10)
    draw = partial(draw_channels, covariance, 72, rng=np.random.default_rng(0))
    draws = draw(num_slots=NUM_DRAWS)
    csit = Covariance(covariance, 72, lambda: draws)
    slots = [slot_of(PAPER, draw(num_slots=FADING_SLOTS), seed, csit=csit) for seed in range(frames)]
    return send_each((slot, slots[0][1]) for slot, _ in slots)


def bler(items: Sequence[Item]) -> float:
    return blocks_of(items).error_rate or 0.0


def with_ci95(values: Sequence[float]) -> str:
    half_width = stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):6.3f} ± {half_width:.3f}"


def print_goodput(name: str, items: Sequence[Item]) -> None:
    share = np.array([item.goodput for item in items]) / np.mean([item.design.objective for item in items])
    print(
        f"  {name:38} {len(items):3} frames  {with_ci95(share.tolist())}  bler {bler(items):.3f}", flush=True
    )


def goodput() -> None:
    print("Goodput over the optimised rate at 20 dB")
    for name, azimuth_deg, slots in (("paper problem", TOGETHER, 200), ("azimuths -30, 0, 30", APART, 60)):
        print_goodput(name, slow_fading(PAPER, azimuth_deg, 20, slots))
    for name, azimuth_deg in (("paper problem", TOGETHER), ("azimuths -30, 0, 30", APART)):
        print_goodput(f"{name}, from statistics", fast_fading(azimuth_deg, frames=8))


def schemes(slots: int = 10) -> None:
    print(f"\nGoodput of the schemes on the same {slots} slots")
    for name, demand, names in (
        ("paper problem, where the schemes coincide", PAPER, ["grs"]),
        ("private units weigh 2", HEAVY_PRIVATE, ["grs", "1l-rs", "noma"]),
        ("unicast", unicast(3), ["grs", "1l-rs", "noma"]),
    ):
        print(f"  {name}")
        for snr_db in (0, 10, 20, 30):
            runs = {scheme: slow_fading(demand, TOGETHER, snr_db, slots, scheme) for scheme in names}
            cells = [
                f"{scheme} {with_ci95([x.goodput for x in run])} bler {bler(run):.3f}"
                for scheme, run in runs.items()
            ]
            print(f"    {snr_db:2} dB  " + "   ".join(cells), flush=True)


def main() -> None:
    goodput()
    schemes()


if __name__ == "__main__":
    main()
