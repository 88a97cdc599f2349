"""The power that each layer radiates in each direction."""

import numpy as np
from matplotlib.axes import Axes

from grs_sionna._arrays import count, number
from grs_sionna.fading.covariance import steering_vectors
from grs_sionna.optimizer.design import Design, by_stream
from grs_sionna.plotting.canvas import canvas, check_design, legend_beside
from grs_sionna.plotting.layers import entries
from grs_sionna.plotting.styles import staggered

_RANGE_DB = 40.0
_NUM_MARKERS = 6


def plot_beams(
    design: Design,
    *,
    subcarrier: int | None = None,
    array: str = "linear",
    spacing: float = 0.5,
    ax: Axes | None = None,
) -> Axes:
    """Draw each layer's beam pattern: `|sum_m a[m] w[m]|^2` for the steering vector `a` of each azimuth.

    0 dB is what one isotropic antenna would radiate with the mean power of a subcarrier. The axis reaches
    at most 40 dB below the highest peak. A layer's streams are added up.

    A matched beam of M antennas with all the power reaches 10 log10 M. Under rich scattering a good beam has
    no single direction, and the mean over the subcarriers is nearly flat.

    Args:
        design: the design to show.
        subcarrier: the index of the subcarrier to show. By default the power is averaged over all of them.
        array, spacing: those of the channel, which a design does not know. See `fading.steering_vectors`.
        ax: the axes to draw on. By default a new figure is made.

    >>> import grs_sionna as grs
    >>> demand = grs.Demand({"ann": ["news"], "bob": ["sport"]})
    >>> h = grs.fading.draw_channels(grs.fading.one_ring(4, [20, 30], 5), 12, rng=1)
    >>> design = grs.optimize(demand, h, power=12.0, no=0.01)
    >>> ax = grs.plotting.plot_beams(design)
    """
    check_design(design)
    w, (_, num_subcarriers, num_antennas) = by_stream(design).swapaxes(2, 3), design.w.shape[:3]
    if subcarrier is not None:
        if count("subcarrier", subcarrier, least=0) >= num_subcarriers:
            raise ValueError(f"subcarrier must be from 0 to {num_subcarriers - 1}, got {subcarrier}")
        w = w[:, subcarrier, None]
    reach = 180 if array == "circular" else 90  # A linear array's back mirrors its front.
    per_degree = int(np.clip(num_antennas * number("spacing", spacing) / 8, 2, 24))  # Lobes narrow with size.
    azimuths = np.linspace(-reach, reach, 2 * reach * per_degree + 1)
    steering = steering_vectors(num_antennas, azimuths, array=array, spacing=spacing)

    patterns = []
    for entry in entries(design):
        # The triangular factor radiates the same power as all the beams, in no more rows than antennas.
        factor = np.asarray(np.linalg.qr(w[entry.indices].reshape(-1, num_antennas), mode="r"))
        radiated = (np.abs(steering @ factor.T) ** 2).sum(axis=1) / w.shape[1]
        if radiated.any():
            gain = radiated / (design.power / num_subcarriers)
            patterns.append((entry, 10 * np.log10(np.maximum(gain, 1e-12 * gain.max()))))

    with canvas(ax) as ax:
        lines = []
        for place, (entry, gain_db) in enumerate(patterns):
            marked = staggered(place, len(patterns), len(azimuths), _NUM_MARKERS)
            lines += ax.plot(azimuths, gain_db, markevery=marked, **entry.line())
        peak = max((gain_db.max() for _, gain_db in patterns), default=0.0)
        floor = max(peak - _RANGE_DB, min((gain_db.min() - 2 for _, gain_db in patterns), default=-np.inf))
        ax.set(xlim=(-reach, reach), ylim=(floor, peak + 2), xticks=np.linspace(-reach, reach, 7))
        ax.set(xlabel="Azimuth (degrees)", ylabel="Radiated power (dB over isotropic)")
        legend_beside(ax, lines, "Layer")
    return ax
