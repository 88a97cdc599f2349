"""Fading channels: spatial covariances, and draws from them."""

from grs_sionna.fading.covariance import iid, one_ring, steering_vectors
from grs_sionna.fading.draws import draw_channels

__all__ = ["draw_channels", "iid", "one_ring", "steering_vectors"]
