"""What the groups of rotations and of poses share."""

import torch
from torch import Tensor

from torch_ksd._utils import full_precision, identity_like, require_tensors
from torch_ksd.geometry.adapter.fields import built_in_fields
from torch_ksd.geometry.spaces.space import Space


class Group(Space):
    """A space of matrices that multiply. Batches of them broadcast."""

    def inverse(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self.transp(x, x, u)

    def _checked(self, x: Tensor, name: str) -> Tensor:
        require_tensors(**{name: x})
        return built_in_fields(self).checked(x, name)

    def compose(self, x: Tensor, y: Tensor) -> Tensor:
        """The product x · y, which applies `y` to a point first and then `x`."""
        x, y = self._checked(x, "x"), self._checked(y, "y")
        dtype = torch.promote_types(x.dtype, y.dtype)
        with full_precision(x):
            return x.to(dtype) @ y.to(dtype)

    def adjoint(self, x: Tensor) -> Tensor:
        """The matrix A `(..., L, L)` for which x · exp(ξ) = exp(A ξ) · x.

        In three dimensions ξ is a rotation vector, followed for a pose by a translation in its own
        unit of length. In any other it has one angle for each plane i < j, from the axis i towards
        j, as a covariance does.
        """
        fields, x = built_in_fields(self), self._checked(x, "x")
        eye = identity_like(x)
        with full_precision(x):
            moved = x.unsqueeze(-3) @ fields.fields(eye) @ self.inverse(x).unsqueeze(-3)
            frame = fields.coordinates(eye)
            return frame @ fields.coefficients(eye, moved).mT @ frame.inverse()
