"""A density known up to its normalising constant."""

import copy
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import wraps
from typing import Any, Self, TypeVar, cast

import geoopt
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torch_ksd._devices import has_float64, on_cpu
from torch_ksd._public import is_built_in
from torch_ksd._tensors import full_precision, in_own_dtype, widen
from torch_ksd.densities.peaks import (
    Modes,
    check_modes,
    finer_steps,
    laplace_covariance,
    only_mode,
    slopes_between,
)
from torch_ksd.manifolds.fields import killing_fields
from torch_ksd.sampling.mcmc import MIXED, mcmc
from torch_ksd.sampling.rejection import NoExactSampler

_Method = TypeVar("_Method", bound=Callable[..., Tensor])


def needs_float64(method: _Method) -> _Method:
    """Makes a density's method compute on the CPU, if the density's own device has no float64."""

    def seeded(value: Any) -> Any:
        if not isinstance(value, torch.Generator) or value.device.type == "cpu":
            return value
        seed = torch.randint(2**31 - 1, (), generator=value, device=value.device)
        return torch.Generator().manual_seed(int(seed))

    @wraps(method)
    def wrapped(self: "Density", *args: Any, **kwargs: Any) -> Tensor:
        if has_float64(self.device) or self._log_prob is not None:
            return method(self, *args, **kwargs)
        args, kwargs = tree_map(seeded, on_cpu((args, kwargs)))
        return method(self.to("cpu"), *args, **kwargs).to(self.device)

    return cast(_Method, wrapped)


class Density:
    """An unnormalised density with respect to the invariant measure of a manifold.

    >>> p = tk.Density(tk.SO(3), lambda x: 5 * x[..., 2, 2])  # rotations that keep z near z
    >>> p.sample(10).shape
    torch.Size([10, 3, 3])

    Args:
        manifold: A geoopt manifold with registered Killing fields.
        log_prob: A callable or module from points `(..., n, *point)` to `(..., n)`, made of torch
            operations, that treats each point on its own. Scores come from autograd. A subclass
            overrides `unnormalized_log_prob` instead.
        mode: The most likely point, `(..., *point)`, if known. `KSDLoss` makes use of it.
        precision: Minus the Hessian of `log_prob` at the mode in the basis of the Killing fields,
            `(..., L, L)`, if known.
        point_shape: The shape of one point, for `sample`, if neither manifold nor mode tells it.

    A batch of densities takes one point each, `(*batch_shape, *point)`, or samples
    `(..., *batch_shape, n, *point)`. Build a density again when its parameters change.
    """

    unimodal = False  # whether chains may start at the mode
    axial = False  # whether x and −x are the same thing, as for axes and quaternions

    def __init__(
        self,
        manifold: geoopt.Manifold,
        log_prob: Callable[[Tensor], Tensor] | None = None,
        *,
        mode: Tensor | None = None,
        precision: Tensor | None = None,
        point_shape: Sequence[int] | None = None,
    ) -> None:
        overridden = type(self).unnormalized_log_prob is not Density.unnormalized_log_prob
        if not (callable(log_prob) or overridden):
            raise TypeError(
                f"log_prob must be callable, or unnormalized_log_prob defined: {log_prob!r}"
            )
        mode = None if mode is None else torch.as_tensor(mode)
        self.manifold = manifold
        self.fields = killing_fields(manifold)
        self._log_prob, self._mode, self._precision = log_prob, mode, precision
        self.batch_shape = torch.Size()
        self.dtype = torch.get_default_dtype()
        self.device = torch.get_default_device()
        if isinstance(log_prob, torch.nn.Module) and (weights := list(log_prob.parameters())):
            self.dtype, self.device = weights[0].dtype, weights[0].device
        if mode is not None:
            self.fields.check_shape(mode, "mode")
            split = mode.dim() - self.fields.point_ndim
            self.batch_shape, point_shape = mode.shape[:split], mode.shape[split:]
            self.dtype, self.device = mode.dtype, mode.device
        point_shape = self.fields.fixed_shape() if point_shape is None else point_shape
        if point_shape is not None:
            self.fields.check_shape(torch.empty(tuple(point_shape)), "point_shape")
        self.point_shape = None if point_shape is None else torch.Size(point_shape)

    @property
    def mode(self) -> Tensor:
        """The most likely point of each density, `(*batch_shape, *point)`."""
        if self._mode is None:
            raise NotImplementedError(f"{self!r} has no known mode")
        return self._mode

    @torch.no_grad()
    def modes(self, k: int, separation: float = 15.0) -> Modes:
        """The `k` heaviest distinct modes. Peaks within `separation` degrees count as one.

        A density with one mode gives it all the mass, and the covariance that `Predictor` would.
        """
        check_modes(k, separation)
        if is_built_in(self.unnormalized_log_prob) and not (self.has_one_mode or self._log_prob):
            raise NotImplementedError(f"{self!r} may have several modes, and cannot list them")
        with full_precision(self.device):
            mode = self.mode.detach()
            frame, unbounded = self.fields.coordinates(mode), self.fields.unbounded(mode)
            return only_mode(mode, laplace_covariance(self.curvature(mode), frame, unbounded), k)

    def curvature(self, mode: Tensor) -> Tensor:
        """`precision`, or else central differences of the scores, as in `Head.curvature`."""
        if (precision := self.if_known("precision")) is not None:
            return precision
        steps = torch.full_like(self.fields.differentiate(mode, mode), 0.01)
        for _ in range(4):
            points = self.fields.stepped(mode, steps)
            precision = slopes_between(self.fields.score(points, self.gradient(points)), steps)
            steps = finer_steps(precision, steps, self.fields.unbounded(mode))
        return cast(Tensor, precision)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """A copy on another device or in another dtype, with the arguments of `Tensor.to`.

        A `log_prob` module is copied and moved. A plain function cannot be, so it must follow the
        device of its points by itself.
        """
        target = torch.empty(0, dtype=self.dtype, device=self.device).to(*args, **kwargs)
        dtype, device, moved = widen(target).dtype, target.device, copy.copy(self)

        def move(value: Any) -> Any:
            if isinstance(value, Tensor):
                kind = dtype if value.is_floating_point() else value.dtype
                return (
                    value.to(device).to(kind) if has_float64(device) else value.to(kind).to(device)
                )
            if isinstance(value, torch.nn.Module) and value.state_dict():
                return copy.deepcopy(value).to(device, dtype)
            return value.to(device, dtype) if isinstance(value, Density) else value

        kept = {name: value for name, value in vars(self).items() if isinstance(value, torch.Size)}
        vars(moved).update(tree_map(move, vars(self)) | kept, dtype=dtype, device=device)
        return moved

    def if_known(self, name: str) -> Tensor | None:
        """The property `name`, such as `"mode"`, or None if this density does not know it."""
        with suppress(NotImplementedError):
            return getattr(self, name)
        return None

    @property
    def precision(self) -> Tensor:
        """Minus the Hessian of log p at the mode, along the fields: `(*batch_shape, L, L)`."""
        if self._precision is None:
            raise NotImplementedError(f"{self!r} has no known precision")
        return self._precision

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        """log p up to a constant, `(...)`, at points `(..., *point)` that are not checked."""
        return in_own_dtype(cast(Callable[[Tensor], Tensor], self._log_prob), x)

    @property
    def exactly_normalised(self) -> bool:
        """Whether `log_normalizer` is a formula or a quadrature, and not a Monte Carlo estimate."""
        return type(self).log_normalizer is not Density.log_normalizer

    @property
    def sampled_exactly(self) -> bool:
        """Whether `sample` is cheap: whether it has a sampler of its own, and needs no chains."""
        return type(self).draw is not Density.draw

    @property
    def has_one_mode(self) -> bool:
        """Whether it is known to have no separate modes, an axis's two signs aside."""
        return self.unimodal

    @property
    def module(self) -> torch.nn.Module:
        """The `log_prob` that was given, if it is a module."""
        if not isinstance(self._log_prob, torch.nn.Module):
            raise TypeError(f"{self!r} was not made from an nn.Module")
        return self._log_prob

    @property
    def log_normalizer(self) -> Tensor:
        """The log-integral of `unnormalized_log_prob`. A compact space has volume 1."""
        raise NotImplementedError(f"{self!r} has no known normalising constant")

    @needs_float64
    def log_prob(self, x: Tensor) -> Tensor:
        """The normalised log-density, where `log_normalizer` is known."""
        self.check_shape(x)
        with full_precision(x):
            value = self.unnormalized_log_prob(self.fields.checked(x, "x"))
            return value - self.per_point(self.log_normalizer, value.dim())

    @needs_float64
    def sample(
        self, sample_shape: int | Sequence[int] = (), generator: torch.Generator | None = None
    ) -> Tensor:
        """Detached draws, exact or by `mcmc`: `(*sample_shape[:-1], *batch_shape, n, *point)`."""
        shape = torch.Size([sample_shape] if isinstance(sample_shape, int) else sample_shape)
        count = max(shape.numel(), 1)
        with torch.no_grad(), full_precision(self.device):
            try:
                draws = self.draw(count, generator)
            except NoExactSampler:
                draws = self._draw_by_mcmc(count, generator)
        point = draws.shape[draws.dim() - self.fields.point_ndim :]
        draws = draws.reshape(self.batch_shape.numel(), count, *point)[:, : shape.numel()]
        draws = draws.reshape(*self.batch_shape, *shape, *point).to(self.dtype)
        outer = range(len(shape) - 1)
        return draws.movedim(tuple(len(self.batch_shape) + i for i in outer), tuple(outer))

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        """A family's exact sampler: `count` points for one density of the batch, then the next."""
        raise NoExactSampler

    def _draw_by_mcmc(self, count: int, generator: torch.Generator | None) -> Tensor:
        result = mcmc(
            self, count, self.mode.double() if self.unimodal else None, generator=generator
        )
        if result.r_hat.max() > MIXED:
            warnings.warn(
                f"the chains for {self!r} stay in different places (r_hat "
                f"{result.r_hat.max():.2f}), so the draws are not independent. Call "
                "torch_ksd.mcmc, with more chains, for the diagnostics",
                stacklevel=3,
            )
        return result.points

    def shuffle_modes(self, x: Tensor, generator: torch.Generator | None) -> Tensor:
        """`x` under a random symmetry of the density, which lets chains jump between modes."""
        return x

    @property
    def chain_dtype(self) -> torch.dtype:
        """The dtype in which Markov chains run. A user's function may accept only its own."""
        return self.dtype

    def tempered(self, temperature: float) -> "Density":
        """This density with its precision divided by `temperature`: in its family, if it can be."""
        return Tempered(self, temperature)

    def component_of(self, x: Tensor, generator: torch.Generator | None) -> "Density":
        """For one point each, the component that it came from, drawn from its posterior.

        A density that is no mixture is its own one component.
        """
        return self

    def per_point(self, value: Tensor, ndim: int) -> Tensor:
        """`value` `(*batch_shape, ...)`, with an axis for the sample if the points have one.

        `ndim` is the number of the points' leading axes.
        """
        return value.unsqueeze(len(self.batch_shape)) if ndim > len(self.batch_shape) else value

    def check_shape(self, x: Tensor) -> None:
        """Refuse a tensor whose last axes are not those of this density's points."""
        self.fields.check_shape(x, "x")
        if self.point_shape not in (None, x.shape[x.dim() - self.fields.point_ndim :]):
            raise ValueError(
                f"x has shape {list(x.shape)}, but the density's points have shape "
                f"{list(self.point_shape or ())}"
            )

    def score(self, x: Tensor) -> Tensor:
        """How fast log p grows along each Killing field, K_l log p + div K_l: `(..., L)`."""
        with full_precision(x):
            self.check_shape(x)
            x = self.fields.checked(x, "x")
            gradient = self.gradient(x)
            return self.fields.score(x.to(gradient.dtype), gradient)

    def gradient(self, x: Tensor) -> Tensor:
        """The Euclidean gradient of log p in the entries of `x`, whatever the grad mode."""
        value = self.unnormalized_log_prob(x)
        x = self._one_point_per_value(x, value)
        if torch.compiler.is_compiling():  # which cannot trace torch.autograd.grad
            return torch.func.grad(lambda point: self.unnormalized_log_prob(point).sum())(x)
        if torch.is_inference_mode_enabled() or torch._C._are_functorch_transforms_active():
            gradient = self._gradient_by_transform(x)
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
            (slope,) = torch.autograd.grad(
                total, point, create_graph=create_graph, allow_unused=True
            )
            return slope

    def _gradient_by_transform(self, x: Tensor) -> Tensor | None:
        """Plain autograd works neither on inference-mode tensors nor inside `torch.func`."""

        def total(point: Tensor) -> tuple[Tensor, Tensor]:
            value = self.unnormalized_log_prob(point).sum()
            return value, torch.tensor(value.requires_grad)

        gradient, connected = torch.func.grad(total, has_aux=True)(x)
        return gradient if torch.func.debug_unwrap(connected).all() else None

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

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.fields.space}, batch_shape={tuple(self.batch_shape)})"


class Tempered(Density):
    """p^(1/`temperature`), for a density whose family has no such member. It has no normaliser."""

    def __init__(self, p: Density, temperature: float) -> None:
        super().__init__(p.manifold, point_shape=p.point_shape)
        self.p, self.temperature, self.batch_shape = p, temperature, p.batch_shape
        self.dtype, self.device, self.unimodal = p.dtype, p.device, p.unimodal

    def __reduce__(self) -> tuple:
        return self.p.tempered, (self.temperature,), {"batch_shape": self.batch_shape}

    @property
    def mode(self) -> Tensor:
        return self.p.mode

    @property
    def precision(self) -> Tensor:
        return self.p.precision / self.temperature

    def modes(self, k: int, separation: float = 15.0) -> Modes:
        points, masses, covariances = self.p.modes(k + 1, separation)
        if masses[..., 1:].any():  # whose masses the power has changed
            return super().modes(k, separation)
        points, masses, covariances = self.p.modes(k, separation)
        return Modes(points, masses, covariances * self.temperature)

    @property
    def chain_dtype(self) -> torch.dtype:
        return self.p.chain_dtype

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        return self.p.unnormalized_log_prob(x) / self.temperature

    def gradient(self, x: Tensor) -> Tensor:
        return self.p.gradient(x) / self.temperature
