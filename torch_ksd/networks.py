"""Backbones for the built-in tasks and for photographs, and an optimiser. Others will do too."""

from torch_ksd.nn.networks import MLP, ConvNet, PhotoNet, Pretrained
from torch_ksd.nn.optimizers import Muon

__all__ = ["MLP", "ConvNet", "Muon", "PhotoNet", "Pretrained"]
