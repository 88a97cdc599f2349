"""Fading channels: spatial covariances, draws from them, and channel files."""

from grs_sionna.fading.covariance import iid, one_ring, steering_vectors
from grs_sionna.fading.draws import draw_channels
from grs_sionna.fading.files import ChannelFile

__all__ = ["ChannelFile", "draw_channels", "iid", "one_ring", "steering_vectors"]
