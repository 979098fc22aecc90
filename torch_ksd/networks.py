"""Backbones for the built-in tasks and for photographs. Any other module will do as well."""

from torch_ksd.nn.networks import MLP, ConvNet, PhotoNet, Pretrained

__all__ = ["MLP", "ConvNet", "PhotoNet", "Pretrained"]
