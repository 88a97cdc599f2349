"""What estimating from DMRS costs on CDL-C at 100 ns: `python -m benchmarks.pilots`."""

import numpy as np
from sionna.phy import config
from sionna.phy.channel import GenerateOFDMChannel
from sionna.phy.channel.tr38901 import CDL, AntennaArray
from sionna.phy.ofdm import ResourceGrid

import grs_sionna as grs
from grs_sionna import phy

DEMAND = grs.Demand({user: [user] for user in range(3)})
NUM_SLOTS, NUM_SUBCARRIERS, CARRIER, NO = 8, 612, 3.5e9, 0.01


def channels(speed_kmh):
    """`[slots, users, 1, 1, antennas, symbols, subcarriers]`."""
    user, station = (AntennaArray(1, size, "single", "V", "omni", CARRIER) for size in (1, 8))
    speed, band = speed_kmh / 3.6, ResourceGrid(14, NUM_SUBCARRIERS, 30e3, cyclic_prefix_length=43)
    model = CDL("C", 100e-9, CARRIER, user, station, "downlink", min_speed=speed, max_speed=speed)
    draw = GenerateOFDMChannel(model, band)
    return np.stack([np.asarray(draw(3))[:, 0] for _ in range(NUM_SLOTS)])


def slot(h_freq, rng):
    """The goodput without and with pilots, and the measured and reported error over the noise."""
    h = h_freq[:, 0, 0].transpose(2, 0, 3, 1)
    design = grs.optimize(
        DEMAND, h[7], power=NUM_SUBCARRIERS, no=NO, scheme="1l-rs", decoding="sic", bundle=24
    )
    goodput = []
    for pilots in (False, True):
        # The channels of all symbols serve as draws, so that the MCS allows for the movement.
        loading = phy.adapt(design, h, pilots=pilots, standard="nr", target_bler=0.1)
        link = phy.Link(loading, h_freq[None], phy.resource_grid(loading, pilots=pilots))
        goodput.append(sum(link.run(NO, 2, rng=rng).rates.values()))
    x = loading.layout.modulate(rng.integers(0, 2, loading.num_bits, dtype=np.uint8))
    [(_, heard)] = link.transmissions(NO, 1, rng, lambda _: x)
    gain = np.einsum("sunm,lnm->usln", np.delete(h, [2, 11], axis=0), loading.w)
    missed = [
        (np.abs(one.estimate.gain - true) ** 2).sum(axis=-2) for one, true in zip(heard, gain, strict=True)
    ]
    return [*goodput, np.mean(missed) / NO, np.mean([one.estimate.floor for one in heard]) / NO - 1]


if __name__ == "__main__":
    config.seed = 1
    print("km/h  known  pilots  share  measured  reported")
    for speed_kmh in (0, 30, 120):
        known, estimated, *errors = np.mean([slot(h, config.np_rng) for h in channels(speed_kmh)], axis=0)
        print(
            f"{speed_kmh:4} {known:6.2f} {estimated:7.2f} {estimated / known:6.1%}",
            *(f"{x:9.2f}" for x in errors),
        )
