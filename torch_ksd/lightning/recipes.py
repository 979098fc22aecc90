"""Constructor arguments as plain data, so that checkpoints load with `weights_only=True`.

A recipe can name only the classes listed here, so opening a checkpoint runs no one else's code.
These names, and the classes' argument names, are part of the checkpoint format.
"""

import inspect
from typing import Any

from torch import Tensor

from torch_ksd.densities.matrix_fisher import MatrixFisher
from torch_ksd.kernels import GaussianKernel, IMQKernel
from torch_ksd.losses.ksd_loss import KSDLoss
from torch_ksd.manifolds.so import SO
from torch_ksd.manifolds.symmetry import Symmetry
from torch_ksd.networks import MLP, ConvNet

_CLASSES: dict[str, type] = {
    cls.__name__: cls
    for cls in (ConvNet, GaussianKernel, IMQKernel, KSDLoss, MatrixFisher, MLP, SO, Symmetry)
}


class ForeignObjectError(ValueError):
    """A recipe holds an object of the user's own, which only the user can build again."""


def describe(value: Any) -> Any:
    """The recipe of `value`. The listed classes keep each argument in an attribute of its name."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Tensor):
        return value if type(value).__module__.startswith("torch") else value.as_subclass(Tensor)
    if isinstance(value, list | tuple):
        return [describe(entry) for entry in value]
    if any(value is cls for cls in _CLASSES.values()):
        return {"class": value.__name__}
    if type(value) in _CLASSES.values():
        names = inspect.signature(type(value)).parameters
        arguments = {name: describe(getattr(value, name)) for name in names}
        return {"class": type(value).__name__, "arguments": arguments}
    if type(value).__module__ == "numpy":
        return value.tolist()
    return {"foreign": getattr(value, "__qualname__", type(value).__qualname__)}


def rebuild(recipe: Any) -> Any:
    if isinstance(recipe, list):
        return [rebuild(entry) for entry in recipe]
    if not isinstance(recipe, dict):
        return recipe
    if "foreign" in recipe or recipe["class"] not in _CLASSES:
        raise ForeignObjectError(recipe.get("foreign") or recipe["class"])
    cls = _CLASSES[recipe["class"]]
    if "arguments" not in recipe:
        return cls
    return cls(**{name: rebuild(value) for name, value in recipe["arguments"].items()})
