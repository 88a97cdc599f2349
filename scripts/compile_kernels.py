"""Compile and cache the kernels of the optimiser and the link, on two cores, so that no first run waits."""

import subprocess
import sys

OPTIMIZER = """
import grs_sionna as grs
for scheme in ("ofdma", "noma-sic", "grs"):
    h = grs.fading.draw_channels(grs.fading.iid(2, 2), 4, rng=0)
    grs.optimize(grs.Demand({1: [1], 2: [2]}), h, power=4, no=0.1, scheme=scheme, objective="max-min")
h = grs.fading.draw_channels(grs.fading.iid(2, 3), 4, rng=0)
grs.optimize(grs.Demand({1: [1], 2: [2], 3: [3]}), h, power=4, no=0.1, scheme="noma", objective="max-min")
"""
LINK = """
import numpy as np
import grs_sionna as grs
from grs_sionna import Demand, phy
user, h = frozenset([1]), np.ones((1, 8, 1))
loading = phy.Loading(Demand({1: [1]}), (user,), {1: (user,)}, h, np.full((1, 8), 2), np.array([[64]]))
phy.Link(loading, h).run(0.1)
h = np.ones((1, 12, 1))
design = grs.evaluate(loading.demand, h, h, power=12, no=0.1)
for standard in ("free", "nr"):
    phy.Link(phy.adapt(design, h, standard=standard), h).run(0.1)
"""

if __name__ == "__main__":
    processes = [subprocess.Popen([sys.executable, "-c", code]) for code in (OPTIMIZER, LINK)]
    sys.exit(max(process.wait() for process in processes))
