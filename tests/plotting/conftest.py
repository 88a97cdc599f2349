import matplotlib
import pytest
from matplotlib import pyplot

import grs_sionna as grs
from grs_sionna.fading import draw_channels, iid, one_ring

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def channel():
    return draw_channels(one_ring(4, [-30, 25, 30], 5), 12, rng=1)


@pytest.fixture(scope="session")
def design(channel):
    """Users 2 and 3 sit together, so they split onto a layer that they share."""
    return grs.optimize(grs.Demand({1: [1], 2: [2], 3: [3]}), channel, power=24.0, no=0.02)


@pytest.fixture(scope="session")
def crowded():
    """Twelve users, each on a layer of its own: more layers than there are styles."""
    demand = grs.Demand({user: [user] for user in range(12)})
    h = draw_channels(iid(16, 12), 2, rng=1)
    return grs.optimize(demand, h, power=2.0, no=0.01, scheme="noma", num_starts=1)
