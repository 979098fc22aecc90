"""Densities with named tensors as parameters: checks, broadcasting and numerical fallbacks."""

import copy
import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import reduce, wraps
from typing import Any, Self

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import (
    accumulator,
    check_finite,
    first_failure,
    full_precision,
    holds,
    is_built_in,
    pad_right,
    widen,
)
from torch_ksd.distributions.batching import flat_rows, needs_float64
from torch_ksd.distributions.density import Density, Estimated

Parameter = Tensor | float


def parameter(value: object, ndim: int, name: str) -> Tensor:
    """A finite tensor with at least `ndim` axes. Python numbers keep all their digits."""
    python = isinstance(value, int | float | list | tuple)
    tensor = widen(torch.as_tensor(value, dtype=torch.float64 if python else None))
    if tensor.dim() < ndim:
        raise ValueError(f"{name} must have at least {ndim} axes, got shape {list(tensor.shape)}")
    check_finite(tensor, ndim, name)
    return tensor


def square(value: object, name: str, size: int | None = None) -> Tensor:
    """A `parameter` that holds square matrices, of a given `size` if there is one."""
    matrix = parameter(value, 2, name)
    if matrix.shape[-1] != matrix.shape[-2] or size not in (None, matrix.shape[-1]):
        side = size or "N"
        raise ValueError(f"{name} must have shape (..., {side}, {side}), got {list(matrix.shape)}")
    return matrix


def require(ok: Tensor, name: str, demand: str) -> None:
    """Refuse the first entry of the parameter `name` that is not `ok`."""
    if not holds(ok, f"{name} must be {demand}"):
        raise ValueError(f"{first_failure(ok, name)[1]} must be {demand}")


def _beyond_autocast(method: Callable[[Density, Tensor], Tensor]) -> Callable[..., Tensor]:
    @wraps(method)
    def wrapped(self: Density, x: Tensor) -> Tensor:
        with full_precision(x):
            return method(self, x)

    return wrapped


class Parametric(Estimated):
    """A density whose parameters are attributes, named with their number of axes in `parameters`.

    They are broadcast to one batch shape, and take the widest dtype of those that have axes.
    `precision_parameter` may name the one that is a power of the precision, and give that power.
    """

    parameters: dict[str, int] = {}
    precision_parameter: tuple[str, float] | None = None
    point_shape: torch.Size

    def __init_subclass__(cls) -> None:
        for name in ("unnormalized_log_prob", "gradient"):
            if name in vars(cls):
                setattr(cls, name, _beyond_autocast(vars(cls)[name]))

    def __init__(
        self, manifold: geoopt.Manifold, point_shape: Sequence[int] | None, **values: Tensor
    ) -> None:
        super().__init__(manifold, point_shape=point_shape)
        values = {k: v if isinstance(v, Tensor) else parameter(v, 0, k) for k, v in values.items()}
        for name, value in values.items():
            if value.dim() < self.parameters.get(name, torch.inf):
                raise ValueError(
                    f"{name} {list(value.shape)} does not suit parameters={self.parameters}"
                )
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

    @property
    def chain_dtype(self) -> torch.dtype:
        return torch.float64

    def batched_names(self) -> Iterable[str]:
        return self.parameters

    def _tempered(self, temperature: float) -> Density:
        if self.precision_parameter is None:
            return super()._tempered(temperature)
        (name, power), tempered = self.precision_parameter, copy.copy(self)
        vars(tempered).pop("_annealed", None)
        setattr(tempered, name, getattr(self, name) / temperature**power)
        return tempered

    def broadcast(self, x: Tensor, *names: str) -> tuple[Tensor, ...]:
        """The points `x`, then the named parameters, in shapes and a dtype that combine.

        A batch of densities gets one point each or a sample each, and a formula that is written on
        the last axes of these results serves both.
        """
        self.check_shape(x)
        x = x.to(torch.promote_types(x.dtype, self.dtype))
        ndim = x.dim() - self.fields.point_ndim
        return x, *(self.per_point(getattr(self, name).to(x.dtype), ndim) for name in names)

    def gradient(self, x: Tensor) -> Tensor:
        return super().gradient(self.broadcast(x)[0])

    def rows(self, value: Tensor, count: int) -> Tensor:
        """A parameter in float64 for a sampler, with each density's row `count` times over."""
        return flat_rows(value.detach().double(), self.batch_shape).repeat_interleave(count, 0)

    @needs_float64
    def log_prob(self, x: Tensor) -> Tensor:
        """Computed in float64: at concentration κ it is the difference of two numbers of size κ."""
        dtype = torch.promote_types(self.dtype, widen(x).dtype)
        if not is_built_in(self.unnormalized_log_prob):  # which may hold tensors of its own dtype
            return super().log_prob(x)
        self.check_shape(x)
        return Density.log_prob(self._in_dtype(accumulator(x)), x.to(accumulator(x))).to(dtype)

    def _in_dtype(self, dtype: torch.dtype) -> Self:
        """A copy whose parameters have this dtype, and which shares any estimated normaliser."""
        wide = copy.copy(self)
        vars(wide).update({name: getattr(self, name).to(dtype) for name in self.parameters})
        if self.fields.compact and not self.exactly_normalised:
            wide._annealed = self._annealed
        wide.dtype = dtype
        return wide

    @needs_float64
    def numerical_mode(self) -> Tensor:
        """The best of 512 draws, climbed by L-BFGS along the fields. It has no gradient."""
        if self.batch_shape.numel() == 0:
            return self.sample()
        with torch.no_grad():
            draws = self.sample(512, self._fixed()).to(self.chain_dtype)
            axis = len(self.batch_shape)
            best = pad_right(self.unnormalized_log_prob(draws).argmax(-1), draws.dim())
            start = draws.take_along_dim(best, axis)
            unit = self.fields.score(draws, self.gradient(draws)).std(-2, keepdim=True)
            unit = 1 / (unit + ~self.fields.unbounded(start))
        inferring = torch.is_inference_mode_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            start, unit = start.clone(), unit.clone()
            move = torch.zeros_like(unit, requires_grad=True)
            search = torch.optim.LBFGS(
                [move], max_iter=200, tolerance_change=1e-14, line_search_fn="strong_wolfe"
            )

            def closure() -> Tensor:
                x = self.fields.flow(start, unit * move)
                with torch.inference_mode(inferring), torch.no_grad():  # as the parameters may be
                    value, gradient = self.unnormalized_log_prob(x), self.gradient(x.detach())
                (move.grad,) = torch.autograd.grad(x, move, -gradient)
                return -value.sum()

            search.step(closure)
            return self.fields.flow(start, unit * move.detach()).squeeze(axis).to(self.dtype)


def named_parameters(p: Density) -> dict[str, Tensor]:
    """The tensors among the arguments that would build `p` again, those of its parts included."""
    found = {}
    for name, value in constructor_arguments(p).items():
        if isinstance(value, Tensor):
            found[name] = value
        elif isinstance(value, Density):
            found.update({f"{name}.{key}": part for key, part in named_parameters(value).items()})
    return found


def constructor_arguments(value: object) -> dict[str, Any]:
    """The arguments that would build `value` again, from its attributes of the same names.

    A constructor that takes `*args` passes them on, so its parent's is read. The keyword-only
    arguments of the library's own classes are other ways to say the same, and are left out.
    """
    for cls in type(value).__mro__:
        given = inspect.signature(cls).parameters.values()
        if not any(p.kind is p.VAR_POSITIONAL for p in given):
            break
    own = not is_built_in(cls.__init__)  # type: ignore[misc]
    kinds = [inspect.Parameter.POSITIONAL_OR_KEYWORD, *[inspect.Parameter.KEYWORD_ONLY] * own]
    names = [p.name for p in given if p.kind in kinds]
    if missing := [name for name in names if not hasattr(value, name)]:
        raise TypeError(
            f"{type(value).__name__} must keep its argument {missing[0]} as an attribute"
        )
    return {name: getattr(value, name) for name in names}


def rebuilt(
    p: Density, batch_shape: Sequence[int], dtype: torch.dtype, item: int | None = None
) -> Density:
    """`p` with another batch shape and dtype; with `item`, only that one density of its batch."""
    arguments, own = constructor_arguments(p), not is_built_in(type(p).__init__)
    for name, value in arguments.items():
        if isinstance(value, Density):
            arguments[name] = rebuilt(value, batch_shape, dtype, item)
        elif isinstance(value, Tensor) and not (own and name not in getattr(p, "parameters", ())):
            shape = (*batch_shape, *value.shape[len(p.batch_shape) :])
            arguments[name] = (value if item is None else value[item]).reshape(shape).to(dtype)
    result = type(p)(**arguments)
    for name, value in arguments.items() if own else ():
        if (
            isinstance(value, Tensor)
            and (getattr(result, name) - value).norm() > 1e-4 * value.norm()
        ):
            raise TypeError(f"{type(p).__name__} must keep its argument {name} as it was given")
    return result
