"""Which head a family has, and which the first two arguments of `KSDLoss` stand for."""

import inspect
from collections.abc import Callable
from typing import Any, cast

import geoopt

from torch_ksd._utils import is_built_in
from torch_ksd.distributions import (
    Bingham,
    Family,
    Gaussian,
    MatrixFisher,
    RotationTranslation,
    StudentFisher,
    VonMises,
    VonMisesFisher,
)
from torch_ksd.geometry import SO
from torch_ksd.nn.heads.bingham import BinghamHead
from torch_ksd.nn.heads.directions import VonMisesFisherHead, VonMisesHead
from torch_ksd.nn.heads.gaussian import GaussianHead
from torch_ksd.nn.heads.head import Head
from torch_ksd.nn.heads.matrix_fisher import MatrixFisherHead, StudentFisherHead
from torch_ksd.nn.heads.pose import PoseHead

_HEADS: dict[type, Callable[..., Head]] = {
    Bingham: BinghamHead,
    Gaussian: GaussianHead,
    MatrixFisher: MatrixFisherHead,
    RotationTranslation: PoseHead,
    StudentFisher: StudentFisherHead.of_family,
    VonMises: VonMisesHead,
    VonMisesFisher: VonMisesFisherHead,
}
_DEFINING = ("__init__", "unnormalized_log_prob", "gradient", "mode")  # what such a head assumes


def _no_head(family: type) -> TypeError:
    return TypeError(
        f"{family.__name__} has no head, so KSDLoss cannot tell what a network's outputs mean. "
        "Pass a function from the outputs to a density, or define `head` (docs/extending.md)"
    )


def _head_of_family(family: type[Family], manifold: geoopt.Manifold) -> Head:
    """That of its built-in parent, or its constructor if it has changed how a density is built."""
    parent = next(filter(is_built_in, family.__mro__))
    changed = any(getattr(family, name) is not getattr(parent, name) for name in _DEFINING)
    if changed and parent is not Family and is_built_in(family.head):
        try:
            inspect.signature(family).bind("the outputs")
        except TypeError:
            raise _no_head(family) from None
        return Head.from_callable(family, manifold)
    if parent not in _HEADS:
        raise _no_head(family)
    return _HEADS[parent](family, manifold)


Family._make_head = _head_of_family


def make_head(family: Any, manifold: geoopt.Manifold | None) -> Head:
    """The head that the first two arguments of `KSDLoss` stand for."""
    if isinstance(family, Head):
        return family
    if isinstance(family, geoopt.Manifold):
        raise TypeError("the first argument is the family; pass the space as manifold=...")
    if not callable(family):
        raise TypeError(f"family must be a Head or a callable that returns a Density: {family!r}")
    space = manifold if manifold is not None else getattr(family, "default_manifold", None)
    if isinstance(family, type):
        if issubclass(family, Head):
            raise TypeError(f"pass a head as an instance, as in {family.__name__}(...)")
        if issubclass(family, Family):
            if space is None and not is_built_in(family.head):
                raise ValueError(f"{family.__name__} needs manifold=, or a default_manifold")
            return cast(Head, family.head(space or SO(3)))
        if is_built_in(family):
            raise _no_head(family)
    return Head.from_callable(family, space or SO(3))
