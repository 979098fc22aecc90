"""What the manifolds that geoopt lacks have in common."""

from collections.abc import Sequence
from typing import Any

import geoopt
import torch
from geoopt.utils import size2shape
from torch import Tensor

from torch_ksd._utils import widen
from torch_ksd.geometry.adapter.fields import built_in_fields


class Space(geoopt.Manifold):
    """A geoopt manifold whose checks and uniform draws are its adapter's.

    The metric is that of the entries unless `inner` is overridden.
    """

    reversible = False

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        return (u * (u if v is None else v)).sum(tuple(range(-self.ndim, 0)), keepdim=keepdim)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, u)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.expmap(x, u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self.inner(x, self.logmap(x, y), keepdim=keepdim)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        squared = self.dist2(x, y, keepdim=keepdim)
        return squared.masked_fill(squared == 0, 1).sqrt() * (squared != 0)

    def random(
        self,
        *size: int | Sequence[int],
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Random points, uniform on a compact space. As in geoopt, `size` ends in a point's."""
        empty = self._empty(size, dtype, device)
        points = self._draw(widen(empty), generator).to(empty.dtype).contiguous()
        return geoopt.ManifoldTensor(points, manifold=self)

    def origin(
        self,
        *size: int | Sequence[int],
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """The identity, the first axes or the zero angles."""
        x = self._empty(size, dtype, device)
        return geoopt.ManifoldTensor(x.copy_(built_in_fields(self).placeholder(x)), manifold=self)

    def _empty(self, size: Sequence[Any], dtype: torch.dtype | None, device: Any) -> Tensor:
        shape = size2shape(*size)
        self._assert_check_shape(shape, "size")
        return torch.empty(shape, dtype=dtype, device=device)

    def _draw(self, empty: Tensor, generator: torch.Generator | None) -> Tensor:
        """Random points with the shape, dtype and device of `empty`."""
        return built_in_fields(self).uniform(empty.shape, empty, generator)

    def _check_shape(self, shape: Sequence[int], name: str) -> tuple[bool, str | None]:
        problem = built_in_fields(self).shape_problem(list(shape))
        return (False, f"`{name}` has shape {tuple(shape)}: {problem}") if problem else (True, None)

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        defect = built_in_fields(self).inspect(widen(x.detach()))[1]
        if bool((defect <= atol + rtol).all()):
            return True, None
        return False, f"a point is off by {defect.max():.3g}, with atol={atol}, rtol={rtol}"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        if torch.allclose(self.proju(x, u), u, atol=atol, rtol=rtol):
            return True, None
        return False, f"`u` differs from its tangent part, with atol={atol}, rtol={rtol}"
