"""Constructor arguments as plain data, so that checkpoints load with `weights_only=True`.

A recipe can name only the library's public classes, a few of geoopt's, and families that the
running program has already defined. So opening a checkpoint imports nothing, and runs no one else's
code. These names, and the classes' argument names, are part of the checkpoint format.
"""

from collections.abc import Iterable
from typing import Any

import geoopt
import torch
from torch import Tensor

from torch_ksd.distributions import Family, constructor_arguments, known_families
from torch_ksd.geometry import Symmetry
from torch_ksd.nn.heads.head import Head
from torch_ksd.nn.loss import KSDLoss
from torch_ksd.nn.networks import MLP, ConvNet, PhotoNet
from torch_ksd.stein.kernels import Kernel

_PLAIN_SPACES = [  # whose constructors' arguments do not concern their Killing fields
    geoopt.CanonicalStiefel, geoopt.EuclideanStiefel, geoopt.EuclideanStiefelExact, geoopt.Sphere,
    geoopt.SphereExact, geoopt.SymmetricPositiveDefinite,
]  # fmt: skip
_NETWORKS = (ConvNet, MLP, PhotoNet)  # not `Pretrained`, which would fetch what a file names
_CLASSES: dict[str, Any] = {c.__name__: c for c in [*_PLAIN_SPACES, geoopt.Euclidean, *_NETWORKS]}


def admit(public: Iterable[Any]) -> None:
    """Let recipes name those of the library's `public` objects that a module may be built from."""
    kinds = Family, geoopt.Manifold, Kernel, Head, KSDLoss, Symmetry
    _CLASSES.update({v.__name__: v for v in public if isinstance(v, type) and issubclass(v, kinds)})


def _reference(cls: Any) -> dict[str, str] | None:
    """How a recipe names a class, if it can. A user's family is named with its module."""
    if any(cls is known for known in _CLASSES.values()):
        return {"class": cls.__name__}
    if isinstance(cls, type) and issubclass(cls, Family):
        return {"class": f"{cls.__module__}.{cls.__qualname__}"}
    return None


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
    if isinstance(value, dict):
        return {"items": [[describe(key), describe(entry)] for key, entry in value.items()]}
    if reference := _reference(value):
        return reference
    if type(value) is geoopt.ProductManifold:
        parts = [
            [describe(m), list(shape)]
            for m, shape in zip(value.manifolds, value.shapes, strict=True)
        ]
        return {"product": parts}
    if reference := _reference(type(value)):
        given = {} if type(value) in _PLAIN_SPACES else constructor_arguments(value)
        arguments = {name: describe(argument) for name, argument in given.items()}
        recipe = {**reference, "arguments": arguments}
        if isinstance(value, _NETWORKS):
            with torch.device("meta"):  # which spends neither memory nor random numbers
                if repr(rebuild(recipe)) != repr(value):
                    return {"foreign": f"an edited {recipe['class']}"}
        return recipe
    if type(value).__module__ == "numpy":
        return value.tolist()
    return {"foreign": getattr(value, "__qualname__", type(value).__qualname__)}


def rebuild(recipe: Any) -> Any:
    """The value of a recipe, or `ForeignObjectError` if it names something unknown."""
    if isinstance(recipe, list):
        return [rebuild(entry) for entry in recipe]
    if not isinstance(recipe, dict):
        return recipe
    if "items" in recipe:
        return {key: rebuild(entry) for key, entry in recipe["items"]}
    if "product" in recipe:
        return geoopt.ProductManifold(*((rebuild(m), tuple(s)) for m, s in recipe["product"]))
    name = recipe.get("class")
    defined = (family for family in known_families() if _reference(family) == {"class": name})
    cls = _CLASSES.get(name or "") or next(defined, None)
    if cls is None:
        raise ForeignObjectError(recipe.get("foreign") or name)
    if "arguments" not in recipe:
        return cls
    return cls(**{name: rebuild(value) for name, value in recipe["arguments"].items()})
