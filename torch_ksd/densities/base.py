"""A density known up to its normalising constant."""

from collections.abc import Callable, Sequence
from typing import cast

import geoopt
import torch
from torch import Tensor

from torch_ksd._tensors import full_precision
from torch_ksd.manifolds.fields import killing_fields


class Density:
    """An unnormalised density with respect to the invariant measure of a manifold.

    Args:
        manifold: A geoopt manifold with registered Killing fields.
        log_prob: A callable or module from points `(..., n, *point)` to `(..., n)`, made of torch
            operations, that treats each point on its own. Scores come from autograd. A subclass
            overrides `unnormalized_log_prob` instead.
        mode: The most likely point, `(..., *point)`, if known. `KSDLoss` makes use of it.
        precision: Minus the Hessian of `log_prob` at the mode in the basis of the Killing fields,
            `(..., L, L)`, if known.

    A batch of densities takes points `(*batch_shape, *sample_shape, *point)`.
    """

    batch_shape = torch.Size()

    def __init__(
        self,
        manifold: geoopt.Manifold,
        log_prob: Callable[[Tensor], Tensor] | None = None,
        *,
        mode: Tensor | None = None,
        precision: Tensor | None = None,
    ) -> None:
        overridden = type(self).unnormalized_log_prob is not Density.unnormalized_log_prob
        if not (callable(log_prob) or overridden):
            raise TypeError(f"log_prob must be callable, got {type(log_prob).__name__}")
        self.manifold = manifold
        self.fields = killing_fields(manifold)
        self._log_prob, self._mode, self._precision = log_prob, mode, precision

    @property
    def mode(self) -> Tensor:
        if self._mode is None:
            raise NotImplementedError("this density has no mode; pass mode= to Density")
        return self._mode

    @property
    def precision(self) -> Tensor:
        if self._precision is None:
            raise NotImplementedError("this density has no precision; pass precision= to Density")
        return self._precision

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        return cast(Callable[[Tensor], Tensor], self._log_prob)(x)

    def sample(
        self, sample_shape: int | Sequence[int] = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Independent draws, `(*batch_shape, *sample_shape, *point)`."""
        raise NotImplementedError(f"{type(self).__name__} has no sampler")

    def score(self, x: Tensor) -> Tensor:
        """K_l log p + div K_l for each Killing field, `(..., L)`."""
        with full_precision(x):
            x = self.fields.checked(x, "x")
            gradient = self.gradient(x)
            return self.fields.score(x.to(gradient.dtype), gradient)

    def gradient(self, x: Tensor) -> Tensor:
        """The Euclidean gradient of log p in the entries of `x`, whatever the grad mode."""
        value = self.unnormalized_log_prob(x)
        x = self._one_point_per_value(x, value)
        if torch.compiler.is_compiling():  # which cannot trace torch.autograd.grad
            return torch.func.grad(lambda point: self.unnormalized_log_prob(point).sum())(x)
        if torch.is_inference_mode_enabled():
            gradient = self._gradient_in_inference_mode(x)
        else:
            gradient = self._gradient_by_autograd(x, value.requires_grad)
        if gradient is not None:
            return gradient
        if value.dim() > 0 and (value != value[..., :1]).any():
            raise ValueError(
                "log_prob varies with x, but autograd cannot see how: "
                "it must use torch operations, with no detach(), item() or NumPy"
            )
        return torch.zeros_like(x)

    def _gradient_by_autograd(self, x: Tensor, create_graph: bool) -> Tensor | None:
        with torch.enable_grad():
            point = x if x.requires_grad else x.detach().clone().requires_grad_()
            total = self.unnormalized_log_prob(point).sum()
            if not total.requires_grad:
                return None
            return torch.autograd.grad(total, point, create_graph=create_graph, allow_unused=True)[
                0
            ]

    def _gradient_in_inference_mode(self, x: Tensor) -> Tensor | None:
        """Through `torch.func`, as plain autograd cannot save tensors made in inference mode."""

        def total(point: Tensor) -> tuple[Tensor, Tensor]:
            value = self.unnormalized_log_prob(point).sum()
            return value, torch.tensor(value.requires_grad)

        gradient, connected = torch.func.grad(total, has_aux=True)(x)
        return gradient if connected else None

    def _one_point_per_value(self, x: Tensor, value: Tensor) -> Tensor:
        """Expand points that batched parameters share, or their gradients would be summed."""
        split = x.dim() - self.fields.point_ndim
        batch, point = x.shape[:split], x.shape[split:]
        shape = value.shape if isinstance(value, Tensor) else None
        if (
            shape is None
            or len(shape) < split
            or any(a not in (1, b) for a, b in zip(batch[::-1], shape[::-1], strict=False))
        ):
            got = type(value).__name__ if shape is None else list(shape)
            raise ValueError(
                f"log_prob must return a tensor with one value a point, {list(batch)} for x of "
                f"shape {list(x.shape)}; got {got}"
            )
        return x.expand(*shape, *point)


def align(parameter: Tensor, parameter_ndim: int, x: Tensor, point_ndim: int) -> Tensor:
    """A batched parameter with an axis of size one for each sample axis of the points `x`."""
    batch = parameter.dim() - parameter_ndim
    for _ in range(x.dim() - point_ndim - batch):
        parameter = parameter.unsqueeze(batch)
    return parameter
