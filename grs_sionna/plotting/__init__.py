"""Plots for looking at a design, and the styles that a study's plots share with them.

Each draws on the Matplotlib `ax` that it is given, or on a new figure, and returns the axes. Legends stand to
the right of the axes, so give a figure of your own `layout="constrained"`.

A layer or unit is named by its users, as in `{ann,bob}`, and looks the same in all plots of designs and
studies. Only a shared layer with a user beyond the sixth may differ. A layer with under 0.1% of both the rate
and the power is left out. Of more than ten layers, the nine with the most rate are shown and the others are
summed. A scheme has the colour and marker that it has in a study. Where it appears with several solvers,
"zf", "rzf" and "mrt" keep its colour, and have markers and dashes of their own.

Names from a demand or a scenario are plain text, so a dollar sign starts no formula. Labels that you set
afterwards may hold formulas, and Matplotlib settings that you have changed, such as fonts, hold. Chinese,
Japanese, Korean and Indic scripts need one of the fonts Noto Sans CJK SC, Microsoft YaHei, PingFang SC, Arial
Unicode MS or Nirmala UI that covers them. Without it Matplotlib warns and draws boxes.
"""

from grs_sionna.plotting.beams import plot_beams
from grs_sionna.plotting.convergence import plot_convergence
from grs_sionna.plotting.power import plot_power
from grs_sionna.plotting.rate_region import plot_rate_region
from grs_sionna.plotting.split import plot_split

__all__ = ["plot_beams", "plot_convergence", "plot_power", "plot_rate_region", "plot_split"]
