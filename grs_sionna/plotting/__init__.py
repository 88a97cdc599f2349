"""Plots for looking at a design, and the styles that a study's plots share with them.

Each draws on the Matplotlib `ax` that it is given, or on a new figure.
"""

from grs_sionna.plotting.beams import plot_beams
from grs_sionna.plotting.convergence import plot_convergence
from grs_sionna.plotting.power import plot_power
from grs_sionna.plotting.rate_region import plot_rate_region
from grs_sionna.plotting.split import plot_split

__all__ = ["plot_beams", "plot_convergence", "plot_power", "plot_rate_region", "plot_split"]
