"""Fading channels: spatial covariances, draws from them, and what a transmitter learns of them.

They are NumPy arrays, and need no Sionna.
"""

from grs_sionna.fading.covariance import iid, one_ring, steering_vectors
from grs_sionna.fading.draws import draw_channels
from grs_sionna.files.channel_file import ChannelFile

__all__ = ["ChannelFile", "draw_channels", "iid", "one_ring", "steering_vectors"]
