"""The memory of `Link.run`, and the LDPC decoder's processor time against Sionna's, on one thread."""

import resource
import statistics
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import tensorflow as tf
from sionna.phy import config
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder

import grs_sionna as grs
from benchmarks.measure import MAXRSS_BYTES
from benchmarks.problems import PAPER, at_snr, ring_channel
from grs_sionna import phy

CODES = ((8448, 16896, 0.75, 64), (3824, 12800, 0.1, 64), (8448, 10560, 2.55, 64), (960, 1920, 1.1, 512))
"""k, n, an Eb/N0 in dB on the waterfall, and the blocks."""


def processor_seconds(call: Callable[[], object], repeats: int) -> float:
    call()
    times = []
    for _ in range(repeats):
        began = time.process_time()
        call()
        times.append(time.process_time() - began)
    return statistics.median(times)


def memory() -> None:
    h = ring_channel()
    design = grs.optimize(PAPER, h, decoding="sic", gap_db=1.5, **at_snr(h, 20))
    one, peaks = phy.Link(phy.adapt(design, h), h), []
    for batch_size in (100, 1000):
        one.run(0.01, batch_size)
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * MAXRSS_BYTES / 2**20)
    print(f"peak memory after a batch of 100, and of 1,000: {peaks[0]:.0f} MiB, {peaks[1] / peaks[0]:.2f}x")


def decoders() -> None:
    rng = np.random.default_rng(0)
    for k, n, ebno_db, num_blocks in CODES:
        encoder, variance = LDPC5GEncoder(k, n), n / k / 2 / 10 ** (ebno_db / 10)
        u = rng.integers(0, 2, (num_blocks, k)).astype(np.float32)
        y = 2 * encoder(u).numpy() - 1 + rng.normal(0, variance**0.5, (num_blocks, n))
        llr, results = tf.constant(2 * y / variance, tf.float32), []
        for decoder in (
            phy.LayeredLDPC5GDecoder(encoder),
            LDPC5GDecoder(encoder, num_iter=40, cn_update="boxplus"),
        ):
            traced = tf.function(decoder)
            errors = (traced(llr).numpy() != u).any(axis=1).sum()
            results.append((errors, num_blocks * k / processor_seconds(partial(traced, llr), 1) / 1e6))
        (ours, our_speed), (theirs, their_speed) = results
        print(
            f"k {k}, n {n}, {ebno_db} dB: {ours} of {num_blocks} blocks wrong at {our_speed:.1f} Mbit/s; "
            f"Sionna {theirs} at {their_speed:.2f}: {our_speed / their_speed:.0f}x",
            flush=True,
        )


if __name__ == "__main__":
    tf.config.threading.set_intra_op_parallelism_threads(1)
    tf.config.threading.set_inter_op_parallelism_threads(1)
    config.seed = 1
    memory()
    decoders()
