"""Kernel Stein discrepancy on manifolds: train, fit and test with no normalising constant.

The subpackages `metrics`, `data`, `networks`, `plots` and `lightning` are imported on first use.
"""

import importlib
from types import ModuleType

from torch_ksd import _quiet  # noqa: F401  (first, so that geoopt is imported silently)
from torch_ksd.densities.base import Density
from torch_ksd.densities.matrix_fisher import MatrixFisher
from torch_ksd.export import Predictor, export_model
from torch_ksd.kernels import GaussianKernel, IMQKernel, Kernel, median_heuristic
from torch_ksd.losses.heads import Head
from torch_ksd.losses.ksd_loss import KSDLoss
from torch_ksd.manifolds._rotations import nearest_rotation
from torch_ksd.manifolds.fields import KillingFields, killing_fields, register_killing_fields
from torch_ksd.manifolds.quaternions import matrix_to_quaternion, quaternion_to_matrix
from torch_ksd.manifolds.so import SO
from torch_ksd.manifolds.symmetry import Symmetry
from torch_ksd.stein.statistics import ksd_squared, stein_gram

__version__ = "0.1.0"

__all__ = [
    "SO",
    "Density",
    "GaussianKernel",
    "Head",
    "IMQKernel",
    "KSDLoss",
    "Kernel",
    "KillingFields",
    "MatrixFisher",
    "Predictor",
    "Symmetry",
    "export_model",
    "killing_fields",
    "ksd_squared",
    "matrix_to_quaternion",
    "median_heuristic",
    "nearest_rotation",
    "quaternion_to_matrix",
    "register_killing_fields",
    "stein_gram",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("data", "lightning", "metrics", "networks", "plots"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
