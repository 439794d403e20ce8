"""xlsim inside Sionna's link-level chains."""

from xlsim.link.adaptation import LinkAdaptation
from xlsim.link.channel import ChannelModel
from xlsim.link.detectors import GaussianDetector, HardDetector
from xlsim.link.model import Link
from xlsim.link.precoding import OFDMPrecoder, PrecodedChannel
from xlsim.link.response import GenerateOFDMChannel
from xlsim.link.static import ApplyStaticChannel

__all__ = [
    "ApplyStaticChannel",
    "ChannelModel",
    "GaussianDetector",
    "GenerateOFDMChannel",
    "HardDetector",
    "Link",
    "LinkAdaptation",
    "OFDMPrecoder",
    "PrecodedChannel",
]
