"""Fading channels: spatial covariances, draws from them, and channel files.

They are NumPy arrays, and need no Sionna.
"""

from grs_sionna.fading.channel_file import ChannelFile
from grs_sionna.fading.covariance import iid, one_ring, steering_vectors
from grs_sionna.fading.draws import draw_channels

__all__ = ["ChannelFile", "draw_channels", "iid", "one_ring", "steering_vectors"]
