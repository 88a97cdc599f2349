"""Sionna blocks for general rate splitting, on Sionna 1 (TensorFlow) and Sionna 2 (PyTorch).

    Design -> Loading -> Transmitter -> LayerPrecoder -> channel -> SICReceiver or JointReceiver

`Link` joins them. Importing this package loads Sionna and its framework.
"""

from grs_sionna.link.adaptation.bit_loading import adapt
from grs_sionna.link.adaptation.link_design import design_for_link
from grs_sionna.link.frame.loading import Loading
from grs_sionna.link.reports.batch_report import BatchReport
from grs_sionna.link.reports.report import Report
from grs_sionna.phy.adaptive_link import AdaptiveLink
from grs_sionna.phy.beamforming.layer_rates import LayerRates
from grs_sionna.phy.beamforming.precoder import LayerPrecoder
from grs_sionna.phy.beamforming.rate_splitting import RateSplittingPrecoder
from grs_sionna.phy.channels.h_freq import from_h_freq, to_h_freq
from grs_sionna.phy.channels.rayleigh import CorrelatedRayleigh
from grs_sionna.phy.demapper import LayerDemapper
from grs_sionna.phy.dmrs_estimator import DMRSEstimator
from grs_sionna.phy.fixed_rate_link import FixedRateLink
from grs_sionna.phy.grid import resource_grid
from grs_sionna.phy.ldpc_decoder import LayeredLDPC5GDecoder
from grs_sionna.phy.link import Link
from grs_sionna.phy.receiver import JointReceiver, SICReceiver
from grs_sionna.phy.sinr import layer_sinr
from grs_sionna.phy.transmitter import Transmitter

__all__ = [
    "AdaptiveLink",
    "BatchReport",
    "CorrelatedRayleigh",
    "DMRSEstimator",
    "FixedRateLink",
    "JointReceiver",
    "LayerDemapper",
    "LayerPrecoder",
    "LayerRates",
    "LayeredLDPC5GDecoder",
    "Link",
    "Loading",
    "RateSplittingPrecoder",
    "Report",
    "SICReceiver",
    "Transmitter",
    "adapt",
    "design_for_link",
    "from_h_freq",
    "layer_sinr",
    "resource_grid",
    "to_h_freq",
]
