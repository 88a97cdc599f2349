import numpy as np
import pytest
from sionna.phy.channel import gen_single_sector_topology
from sionna.phy.channel.tr38901 import AntennaArray, UMi
from sionna.phy.ofdm import ResourceGrid

from grs_sionna import phy
from grs_sionna.fading import iid
from grs_sionna.phy._backend import as_complex
from grs_sionna.phy.channels.propagation import realize
from tests.phy.common import gaussian, three_layers

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("time_domain", [False, True])]

GRID = ResourceGrid(1, 16, 30e3, cyclic_prefix_length=15)


def umi(batch_size):
    user, base_station = (AntennaArray(1, size, "single", "V", "omni", 3.5e9) for size in (1, 2))
    model = UMi(3.5e9, "low", user, base_station, "downlink", enable_pathloss=False)
    model.set_topology(*gen_single_sector_topology(batch_size, 1, "umi"))
    return model


@pytest.mark.parametrize("batch_size", [1, 2, 4])
def test_a_model_with_a_batch_of_its_own_gives_each_slot_a_draw(batch_size, time_domain):
    models = [umi(batch_size), phy.CorrelatedRayleigh(iid(2, 1), GRID, 0)]
    h_freq, propagate = realize(models, GRID, 4, time_domain, "single")
    assert h_freq.shape == (4, 2, 1, 1, 2, 1, 16)
    assert len(np.unique(h_freq[:, 0, 0, 0, 0, 0, 8])) == 4
    x = gaussian(np.random.default_rng(0), 4, 1, 2, 1, 16)
    expected = (h_freq * x[:, None, None]).sum(axis=(3, 4))
    np.testing.assert_allclose(propagate(as_complex(x, "single")), expected, atol=0.05)


def test_a_batch_that_does_not_divide_the_slots_is_refused(time_domain):
    with pytest.raises(ValueError, match=r"draws 3 slots at a time.*batch size is 1 or 4"):
        realize(umi(3), GRID, 4, time_domain, "single")


def test_the_ray_tracers_six_axes_are_one_slot(time_domain):
    loading, h = three_layers()
    cfr, grid = (
        h.transpose(0, 2, 1)[:, None, None, :, None],
        phy.resource_grid(loading, cyclic_prefix_length=2),
    )
    np.testing.assert_array_equal(phy.from_h_freq(as_complex(cfr, "double")), h[None])
    for channel in (cfr, (cfr.real, cfr.imag)):
        np.testing.assert_array_equal(phy.from_h_freq(channel), h[None])
        sent, decoded = phy.Link(loading, channel, grid, time_domain=time_domain)(3, 40.0)
        np.testing.assert_array_equal(sent, decoded)
