"""Tensors from NumPy's and torch's own files."""

import io
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_ksd.data.text import read_bytes


def read_tensor(path: Path) -> Tensor:
    """The one array of a `.npy` or `.pt` file. Neither may run code as it loads."""
    kind = path.suffix.lower()
    if kind not in (".npy", ".pt"):
        raise ValueError(f"{path}: expected a .npy or .pt file")
    file = io.BytesIO(read_bytes(path))
    try:
        value = (
            torch.from_numpy(np.load(file))
            if kind == ".npy"
            else torch.load(file, "cpu", weights_only=True)
        )
    except Exception as error:  # each loader raises whatever a wrong file happens to trip
        raise ValueError(f"{path} is not a readable {kind} file: {error}") from error
    if not isinstance(value, Tensor):
        raise ValueError(f"{path} must hold one tensor, not a {type(value).__name__}")
    return value
