"""Backbones for the built-in tasks and for photographs, and an optimiser. Others will do too."""

from torch_ksd.nn.networks import MLP, ConvNet, PhotoNet, Pretrained
from torch_ksd.nn.optimizers import SOAP

__all__ = ["MLP", "SOAP", "ConvNet", "PhotoNet", "Pretrained"]
