"""Heads turn a network's raw output into one density for each item."""

from collections.abc import Callable
from functools import partial

import geoopt

from torch_ksd.densities.bingham import Bingham
from torch_ksd.densities.composite import RotationTranslation
from torch_ksd.densities.exponential import ExponentialFamily
from torch_ksd.densities.gaussian import Gaussian
from torch_ksd.densities.matrix_fisher import MatrixFisher
from torch_ksd.densities.student_fisher import StudentFisher
from torch_ksd.densities.von_mises import VonMises
from torch_ksd.densities.von_mises_fisher import VonMisesFisher
from torch_ksd.losses.heads.base import Family, FamilyHead, Head
from torch_ksd.losses.heads.bingham import BinghamHead
from torch_ksd.losses.heads.directions import VonMisesFisherHead, VonMisesHead
from torch_ksd.losses.heads.gaussian import GaussianHead
from torch_ksd.losses.heads.matrix_fisher import MatrixFisherHead
from torch_ksd.losses.heads.pose import PoseHead
from torch_ksd.losses.heads.student import StudentFisherHead
from torch_ksd.manifolds.fields import killing_fields
from torch_ksd.manifolds.se import SE
from torch_ksd.manifolds.so import SO
from torch_ksd.manifolds.torus import Torus

# Each family's head, and its manifold when none is named.
_HEADS: dict[object, tuple[Callable[[geoopt.Manifold], Head], Callable[[], geoopt.Manifold]]] = {
    MatrixFisher: (MatrixFisherHead, SO),
    RotationTranslation: (PoseHead, SE),
    Bingham: (BinghamHead, geoopt.Sphere),
    VonMisesFisher: (VonMisesFisherHead, geoopt.Sphere),
    VonMises: (VonMisesHead, Torus),
    Gaussian: (GaussianHead, partial(geoopt.Euclidean, ndim=1)),
}


def make_head(family: Family | Head, manifold: geoopt.Manifold | None) -> Head:
    if family is StudentFisher:
        family = StudentFisherHead()
    if isinstance(family, Head):
        if manifold is not None and killing_fields(manifold).space != family.fields.space:
            raise ValueError(f"the head is on {family.fields.space}, but manifold is {manifold!r}")
        return family
    if Head in getattr(family, "__mro__", ()):
        raise TypeError(f"pass a head as an instance, as in {family.__name__}(...)")
    if isinstance(family, geoopt.Manifold):
        raise TypeError("the first argument is the family; pass the space as manifold=...")
    if not callable(family):
        raise TypeError(f"family must be a Head or a callable that returns a Density: {family!r}")
    if isinstance(family, type) and family in _HEADS:
        head, usual = _HEADS[family]
        return head(usual() if manifold is None else manifold)
    if manifold is None:
        manifold = family.manifold if isinstance(family, ExponentialFamily) else SO(3)
    return FamilyHead(family, manifold)
