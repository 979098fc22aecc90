"""What the built-in families share: checked, broadcast parameters and numerical fallbacks."""

from collections.abc import Sequence
from functools import cached_property, reduce

import geoopt
import torch
from torch import Tensor

from torch_ksd._tensors import check_finite, first_failure, holds, pad_right, widen
from torch_ksd.densities.base import Density
from torch_ksd.densities.mcmc import mcmc

Parameter = Tensor | float


def parameter(value: object, ndim: int, name: str) -> Tensor:
    """A finite tensor with at least `ndim` axes. A Python number keeps all its digits."""
    number = isinstance(value, int | float)
    tensor = widen(torch.as_tensor(value, dtype=torch.float64 if number else None))
    if tensor.dim() < ndim:
        raise ValueError(f"{name} must have at least {ndim} axes, got shape {list(tensor.shape)}")
    check_finite(tensor, ndim, name)
    return tensor


def square(value: object, name: str, size: int | None = None) -> Tensor:
    matrix = parameter(value, 2, name)
    if matrix.shape[-1] != matrix.shape[-2] or size not in (None, matrix.shape[-1]):
        side = size or "N"
        raise ValueError(f"{name} must have shape (..., {side}, {side}), got {list(matrix.shape)}")
    return matrix


def require(ok: Tensor, name: str, demand: str) -> None:
    if not holds(ok, f"{name} must be {demand}"):
        raise ValueError(f"{first_failure(ok, name)[1]} must be {demand}")


class Parametric(Density):
    """A family whose parameters are attributes, named with their number of axes in `parameters`.

    They are broadcast to one batch shape, and take the widest dtype of those that have axes.
    """

    parameters: dict[str, int] = {}
    point_shape: torch.Size

    def __init__(
        self, manifold: geoopt.Manifold, point_shape: Sequence[int] | None, **values: Tensor
    ) -> None:
        super().__init__(manifold, point_shape=point_shape)
        splits = {name: value.dim() - self.parameters[name] for name, value in values.items()}
        batches = {name: list(values[name].shape[:split]) for name, split in splits.items()}
        try:
            self.batch_shape = torch.broadcast_shapes(*batches.values())
        except RuntimeError:
            raise ValueError(f"the parameters' batch shapes do not broadcast: {batches}") from None
        leading = [value for value in values.values() if value.dim() > 0] or [*values.values()]
        self.dtype = reduce(torch.promote_types, [value.dtype for value in leading])
        self.device = leading[0].device
        for name, value in values.items():
            value, shape = value.to(self.device, self.dtype), value.shape[splits[name] :]
            same = value.shape[: splits[name]] == self.batch_shape
            setattr(self, name, value if same else value.expand((*self.batch_shape, *shape)))

    def like(self) -> Tensor:
        return torch.empty((), dtype=torch.float64, device=self.device)

    def against(self, x: Tensor, *names: str) -> tuple[Tensor, ...]:
        """The points `x`, then the named parameters with an axis of size one a sample axis."""
        self.check_shape(x)
        x = x.to(torch.promote_types(x.dtype, self.dtype))
        split = len(self.batch_shape)
        extra = (1,) * (x.dim() - self.fields.point_ndim - split)
        values = (getattr(self, name).to(x.dtype) for name in names)
        return x, *(v.reshape(v.shape[:split] + extra + v.shape[split:]) for v in values)

    def gradient(self, x: Tensor) -> Tensor:
        return super().gradient(self.against(x)[0])

    def rows(self, value: Tensor, count: int) -> Tensor:
        """A batched tensor in float64, flattened, with each density's row `count` times over."""
        tail = value.shape[len(self.batch_shape) :]
        flat = value.detach().double().reshape(self.batch_shape.numel(), *tail)
        return flat.repeat_interleave(count, 0)

    @property
    def log_normalizer(self) -> Tensor:
        return self._estimated_log_normalizer

    @cached_property
    def _estimated_log_normalizer(self) -> Tensor:
        if not self.fields.compact:
            return super().log_normalizer
        estimate = mcmc(self, 1, chains=4096, warmup=1, generator=self._fixed()).log_normalizer
        return torch.as_tensor(estimate).to(self.dtype)

    def numerical_mode(self) -> Tensor:
        """The best of 512 draws, climbed by L-BFGS along the fields. It has no gradient."""
        with torch.inference_mode(False), torch.enable_grad():
            draws = self.sample(512, self._fixed()).to(self.like())
            axis = len(self.batch_shape)
            best = pad_right(self.unnormalized_log_prob(draws).argmax(-1), draws.dim())
            start = draws.take_along_dim(best, axis)
            unit = self.fields.score(draws, self.gradient(draws)).detach().std(-2, keepdim=True)
            unit = 1 / (unit + ~self.fields.unbounded(start))
            move = torch.zeros_like(unit, requires_grad=True)
            search = torch.optim.LBFGS(
                [move], max_iter=200, tolerance_change=1e-14, line_search_fn="strong_wolfe"
            )

            def closure() -> Tensor:
                value = -self.unnormalized_log_prob(self.fields.flow(start, unit * move)).sum()
                (move.grad,) = torch.autograd.grad(value, move)
                return value.detach()

            search.step(closure)
            return self.fields.flow(start, unit * move.detach()).squeeze(axis).to(self.dtype)

    def _fixed(self) -> torch.Generator:
        """For numerical answers that should be the same every time."""
        return torch.Generator(self.device).manual_seed(0)
