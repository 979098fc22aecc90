"""Which family `analyze` fits. It asks every family that has been defined whether it suits."""

import pkgutil
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import geoopt
from torch import Tensor

from torch_ksd._utils import is_built_in
from torch_ksd.data.files.tables.cells import key
from torch_ksd.distributions import Family, known_families, manifold_of
from torch_ksd.geometry import SE, SO, killing_fields, split_pose


class Choice(NamedTuple):
    """A family, with the part of the points that it describes and the space of that part."""

    family: type[Family]
    x: Tensor
    manifold: geoopt.Manifold


def choices(x: Tensor, manifold: geoopt.Manifold) -> Iterator[Choice]:
    """All that suit, the default first. Of a pose, a family may take the rotation or the shift."""
    parts = [(x, manifold)]
    if isinstance(manifold, SE):
        parts += zip(split_pose(x), (SO(manifold.n), geoopt.Euclidean(ndim=1)), strict=True)
    fitted = (f for f in known_families() if f.parametrize.__qualname__ != "Family.parametrize")
    ordered = sorted(fitted, key=lambda f: (not is_built_in(f), not f.simplest, f.__name__))
    for points, space in parts:
        for family in ordered:
            with suppress(ValueError):
                yield Choice(family, points, manifold_of(family, points.shape, space))


def choose(name: str | None, x: Tensor, manifold: geoopt.Manifold) -> Choice:
    """The choice for `--family`: a family's name, the path `module.Class` of one, or None."""
    imported = None
    if name is not None and "." in name:
        sys.path.append(".")  # where a user's own module is, which a console script leaves out
        try:
            imported = pkgutil.resolve_name(name)
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f"--family {name} cannot be imported: {error}") from None
    found = list(choices(x, manifold))
    for choice in found:
        if name is None or choice.family is imported or key(choice.family.__name__) == key(name):
            return choice
    names = ", ".join(dict.fromkeys(choice.family.__name__ for choice in found))
    raise ValueError(
        f"on {killing_fields(manifold).space}, --family is one of {names}; got {name!r}"
    )
