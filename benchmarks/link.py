"""The coded link: its goodput, the order of the schemes, and its time and memory.

python -m benchmarks.link
"""

import resource
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.special import stdtrit

import grs_sionna as grs
from benchmarks.measure import MAXRSS_BYTES
from benchmarks.problems import APART, PAPER, PAPER_REQUESTS, TOGETHER, at_snr, ring_channel, unicast
from grs_sionna._arrays import Real
from grs_sionna.fading import draw_channels, one_ring
from grs_sionna.study.running.delivery import Delivery, LinkTask, deliver
from grs_sionna.study.scenario.link_section import LinkSettings
from grs_sionna.study.scenario.sources import NUM_BELIEF_SAMPLES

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
    return deliver(tasks, SETTINGS, SPACING_HZ)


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


def clocks() -> Real:
    """Seconds on the wall and on the processor. Other programs disturb the second far less."""
    return np.array([time.perf_counter(), time.process_time()])


def sionna_alone(tasks: Sequence[LinkTask]) -> Real:
    """The seconds that Sionna's eager encoder and decoder take on the tasks' code blocks.

    Building the codes is not timed, the decoder runs its default of 20
    iterations, and all blocks of about one size and rate go through one code of their mean size, in batches.
    Each block is encoded once, and decoded once for each user of its layer.
    """
    from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

    from grs_sionna import phy
    from grs_sionna.phy._backend import as_real

    alike: dict[tuple[int, int], list[tuple[int, int, int]]] = {}
    for task in tasks:
        loading = phy.design_for_link(task.redesign, task.belief)
        for users, layer in zip(loading.layers, loading.layout.layers, strict=True):
            k, n = layer.code.k, layer.code.n
            size = (round(np.log2(k)), round(2 * np.log2(n / k)))
            alike.setdefault(size, []).extend([(k, n, len(users))] * layer.num_blocks)

    seconds, rng = np.zeros(2), np.random.default_rng(0)
    for blocks in alike.values():
        k, n = (int(mean) for mean in np.mean(blocks, axis=0)[:2])
        encoder = LDPC5GEncoder(k, min(n, int(k * (2.95 if k > 3840 else 4.9))))  # Sionna's lowest rates.
        decoder = LDPC5GDecoder(encoder)
        decoder(2 * encoder(as_real(np.zeros((1, k)), "single")) - 1)
        for first in range(0, len(blocks), 32):
            copies = [users for _, _, users in blocks[first : first + 32]]
            bits = as_real(rng.integers(2, size=(len(copies), k)), "single")
            llr = as_real(rng.normal(-4, 2.8, (sum(copies), encoder.n)), "single")
            start = clocks()
            encoder(bits)
            decoder(llr)
            seconds += clocks() - start
    return seconds


def peak_memory_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * MAXRSS_BYTES / 2**20


def time_and_memory() -> None:
    """Must come first, so that the link's time includes building its codes and tracing its graphs."""
    from grs_sionna import phy

    tasks = slow_fading(PAPER, TOGETHER, 20, slots=200)
    for task in tasks:  # Only to fill the optimisers' caches: the timed run chooses its loadings again.
        phy.design_for_link(task.redesign, task.belief)
    start = clocks()
    deliveries = send(tasks[:100])
    early = peak_memory_mb()
    deliveries += send(tasks[100:])
    seconds = clocks() - start
    send([replace(task, seed=task.seed + len(tasks)) for task in tasks])
    late = peak_memory_mb()
    reference = sionna_alone(tasks)
    print("200 slots of the paper problem at 20 dB")
    for clock, ours, theirs in zip(("wall", "processor"), seconds, reference, strict=True):
        print(
            f"  {clock} time: the whole link {ours:.1f} s, Sionna's eager LDPC alone {theirs:.1f} s: "
            f"ratio {ours / theirs:.2f} (target: at most 1.5)"
        )
    print(f"  peak memory {early:.0f} MB after 100 slots, {late:.0f} MB after 400: ratio {late / early:.2f}")
    print("\nGoodput over the optimised rate at 20 dB (target: 0.80, or 0.70 from statistics)")
    print_goodput("paper problem", tasks, deliveries)


def goodput() -> None:
    tasks = slow_fading(PAPER, APART, 20, slots=60)
    print_goodput("azimuths -30, 0, 30", tasks, send(tasks))
    for name, azimuth_deg in (("paper problem", TOGETHER), ("azimuths -30, 0, 30", APART)):
        tasks = fast_fading(azimuth_deg, frames=8)
        print_goodput(f"{name}, from statistics", tasks, send(tasks))


def schemes(slots: int = 10) -> None:
    print(f"\nGoodput of the schemes on the same {slots} slots (target: bler at most 0.1, grs not behind)")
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
    time_and_memory()
    goodput()
    schemes()


if __name__ == "__main__":
    main()
