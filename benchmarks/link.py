"""The coded link: its goodput, and the order of the schemes.

python -m benchmarks.link
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from scipy.special import stdtrit

import grs_sionna as grs
from benchmarks.problems import APART, PAPER, PAPER_REQUESTS, TOGETHER, at_snr, ring_channel, unicast
from grs_sionna.fading import draw_channels, one_ring
from grs_sionna.study.running.delivery import Delivery, LinkTask, Sender
from grs_sionna.study.scenario.sources import NUM_BELIEF_SAMPLES
from grs_sionna.study.scenario.tables.link_section import LinkSettings

SETTINGS = LinkSettings()
SPACING_HZ = 30e3
HEAVY_PRIVATE = grs.Demand(PAPER_REQUESTS, {1: 2, 2: 2, 3: 2})


def slow_fading(
    demand: grs.Demand, azimuth_deg: tuple[float, ...], snr_db: float, slots: int, scheme: str = "grs"
) -> list[LinkTask]:
    """Slots whose optimiser remembers its designs, so that a second run does no optimisation."""
    tasks = []
    for seed in range(slots):
        h = ring_channel(azimuth_deg, seed=seed)
        optimize = cache(partial(grs.optimize, demand, h, scheme=scheme, **at_snr(h, snr_db)))
        tasks.append(LinkTask(optimize(), optimize, h[None], h[None], seed))
    return tasks


def fast_fading(azimuth_deg: tuple[float, ...], frames: int) -> list[LinkTask]:
    covariance = one_ring(4, azimuth_deg, 10)
    draw = partial(draw_channels, covariance, 72, rng=np.random.default_rng(0))
    optimize = cache(partial(grs.optimize_ergodic, PAPER, covariance, num_subcarriers=72, power=72, no=0.01))
    belief = draw(num_slots=NUM_BELIEF_SAMPLES)
    return [
        LinkTask(optimize(), optimize, draw(num_slots=SETTINGS.fading_slots), belief, seed)
        for seed in range(frames)
    ]


def send(tasks: Sequence[LinkTask]) -> list[Delivery]:
    return list(map(Sender(SETTINGS, SPACING_HZ).send, tasks))


def bler(deliveries: Sequence[Delivery]) -> float:
    return sum(x.blocks.failed for x in deliveries) / sum(x.blocks.sent for x in deliveries)


def with_ci95(values: Sequence[float]) -> str:
    half_width = stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):6.3f} ± {half_width:.3f}"


def print_goodput(name: str, tasks: Sequence[LinkTask], deliveries: Sequence[Delivery]) -> None:
    share = np.array([x.goodput for x in deliveries]) / np.mean([task.design.objective for task in tasks])
    print(
        f"  {name:38} {len(tasks):3} frames  {with_ci95(share.tolist())}  bler {bler(deliveries):.3f}",
        flush=True,
    )


def goodput() -> None:
    print("Goodput over the optimised rate at 20 dB")
    for name, azimuth_deg, slots in (("paper problem", TOGETHER, 200), ("azimuths -30, 0, 30", APART, 60)):
        tasks = slow_fading(PAPER, azimuth_deg, 20, slots)
        print_goodput(name, tasks, send(tasks))
    for name, azimuth_deg in (("paper problem", TOGETHER), ("azimuths -30, 0, 30", APART)):
        tasks = fast_fading(azimuth_deg, frames=8)
        print_goodput(f"{name}, from statistics", tasks, send(tasks))


def schemes(slots: int = 10) -> None:
    print(f"\nGoodput of the schemes on the same {slots} slots")
    for name, demand, names in (
        ("paper problem, where the schemes coincide", PAPER, ["grs"]),
        ("private units weigh 2", HEAVY_PRIVATE, ["grs", "1l-rs", "noma"]),
        ("unicast", unicast(3), ["grs", "1l-rs", "noma"]),
    ):
        print(f"  {name}")
        for snr_db in (0, 10, 20, 30):
            runs = {scheme: send(slow_fading(demand, TOGETHER, snr_db, slots, scheme)) for scheme in names}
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
