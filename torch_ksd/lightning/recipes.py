"""Constructor arguments as plain data, so that checkpoints load with `weights_only=True`.

A recipe can name only the classes listed here, so opening a checkpoint runs no one else's code.
These names, and the classes' argument names, are part of the checkpoint format.
"""

from typing import Any

import geoopt
import torch
from torch import Tensor

import torch_ksd as tk
from torch_ksd.densities.family import constructor_arguments
from torch_ksd.networks import MLP, ConvNet

_FAMILIES = [
    tk.Bingham, tk.BivariateVonMises, tk.Cayley, tk.FisherBingham, tk.Gaussian, tk.GrassmannBingham,
    tk.GrassmannFisher, tk.MatrixBingham, tk.MatrixFisher, tk.MatrixFisherBingham,
    tk.RiemannianNormal, tk.RotationTranslation, tk.StudentFisher, tk.VonMises, tk.VonMisesFisher,
    tk.Wishart,
]  # fmt: skip
_SPACES = [tk.Grassmann, tk.MatrixGroup, tk.SE, tk.SO, tk.Torus, geoopt.Euclidean]
_PLAIN_SPACES = [  # whose constructors' arguments do not concern their Killing fields
    geoopt.CanonicalStiefel, geoopt.EuclideanStiefel, geoopt.EuclideanStiefelExact, geoopt.Sphere,
    geoopt.SphereExact, geoopt.SymmetricPositiveDefinite,
]  # fmt: skip
_OTHERS = [
    ConvNet,
    MLP,
    tk.GaussianKernel,
    tk.IMQKernel,
    tk.MaternKernel,
    tk.KSDLoss,
    tk.MixtureHead,
    tk.StudentFisherHead,
    tk.Symmetry,
]
_CLASSES: dict[str, type] = {
    cls.__name__: cls for cls in [*_FAMILIES, *_SPACES, *_PLAIN_SPACES, *_OTHERS]
}


class ForeignObjectError(ValueError):
    """A recipe holds an object of the user's own, which only the user can build again."""


def describe(value: Any) -> Any:
    """The recipe of `value`."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Tensor):
        return value if type(value).__module__.startswith("torch") else value.as_subclass(Tensor)
    if isinstance(value, list | tuple):
        return [describe(entry) for entry in value]
    if any(value is cls for cls in _CLASSES.values()):
        return {"class": value.__name__}
    if type(value) is geoopt.ProductManifold:
        parts = [
            [describe(m), list(shape)]
            for m, shape in zip(value.manifolds, value.shapes, strict=True)
        ]
        return {"product": parts}
    if type(value) in _CLASSES.values():
        given = {} if type(value) in _PLAIN_SPACES else constructor_arguments(value)
        arguments = {name: describe(argument) for name, argument in given.items()}
        recipe = {"class": type(value).__name__, "arguments": arguments}
        if isinstance(value, MLP | ConvNet):
            with torch.device("meta"):  # which spends neither memory nor random numbers
                if repr(rebuild(recipe)) != repr(value):
                    return {"foreign": f"an edited {recipe['class']}"}
        return recipe
    if type(value).__module__ == "numpy":
        return value.tolist()
    return {"foreign": getattr(value, "__qualname__", type(value).__qualname__)}


def rebuild(recipe: Any) -> Any:
    if isinstance(recipe, list):
        return [rebuild(entry) for entry in recipe]
    if not isinstance(recipe, dict):
        return recipe
    if "product" in recipe:
        return geoopt.ProductManifold(*((rebuild(m), tuple(s)) for m, s in recipe["product"]))
    if "foreign" in recipe or recipe["class"] not in _CLASSES:
        raise ForeignObjectError(recipe.get("foreign") or recipe["class"])
    cls = _CLASSES[recipe["class"]]
    if "arguments" not in recipe:
        return cls
    return cls(**{name: rebuild(value) for name, value in recipe["arguments"].items()})
