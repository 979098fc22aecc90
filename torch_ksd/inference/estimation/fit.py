"""The result of MKSDE, with the inference of Theorem 4.8 of Qu, Fan and Vemuri."""

from collections.abc import Callable
from functools import cached_property

import torch
from scipy import stats
from torch import Tensor

from torch_ksd.distributions import Density, gradient_at, named_parameters
from torch_ksd.geometry import widths
from torch_ksd.inference.estimation.data import Data
from torch_ksd.inference.estimation.equations import Equations, bounded, restricted
from torch_ksd.stein.dense import SteinKernel
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.sample import ResultFormat


class IdentificationError(ValueError):
    """The sample does not determine a member of the family."""


def _free_parameters(basis: Tensor, data: Data) -> Tensor:
    """The number of identifiable parameters of each sample; an error if its points are no more."""
    free, points = basis.ne(0).any(1).sum(-1), (data.repeats * (data.weights > 0)).sum(-1).long()
    for count, n in zip(free.tolist(), points.tolist(), strict=True):
        if n <= count:
            raise IdentificationError(
                f"standard errors of {count} parameters need more points than that, and got {n}"
            )
    return free


def _scatter(shares: Tensor, basis: Tensor, repeats: Tensor) -> Tensor:
    """The sum of the outer products of the points' shares, in the `basis`.

    `shares` `(B, n, K)` are those of the rows, each of which is split among its `repeats`.
    """
    return restricted((shares / repeats.unsqueeze(-1)).mT @ shares, basis)


def _jackknifed(shares: Tensor, basis: Tensor, repeats: Tensor) -> Tensor:
    """`_scatter` of residuals, each enlarged by as much as its own point pulled the fit its way."""
    rows = shares @ basis / repeats.unsqueeze(-1)
    inverse = torch.linalg.pinv(_scatter(shares, basis, repeats), rtol=1e-14, hermitian=True)
    leverages = (rows @ inverse * rows).sum(-1, keepdim=True)
    return _scatter(shares / (1 - leverages).clamp_min(1e-3), basis, repeats)


class Fit:
    """The result of `mksde`. What needs another pass over the sample is computed on first use.

    >>> fit = tk.mksde(tk.VonMisesFisher, tk.VonMisesFisher([0.0, 0.0, 9.0]).sample(500))
    >>> fit.standard_errors["theta"].shape
    torch.Size([3])

    Attributes:
        density: The fitted density, with the sample's batch shape.
        effective_size: (Σw)²/Σw², the number of points that the weights are worth.
        converged: For each sample, whether the iteration met its tolerance.
        steps: How many it took; 0 for a closed form.
        restricted: For each sample, whether the fit was kept to a smaller family, since the whole
            one put its mass where there are no data. The standard errors are then that family's.
    """

    def __init__(
        self,
        density: Density,
        data: Data,
        converged: Tensor,
        steps: int,
        value: Callable[[], Tensor],
        solution: tuple[Equations, Tensor] | None,
        result_format: ResultFormat,
        kernel: Kernel | None = None,
    ) -> None:
        self._data, self._kernel = data, kernel
        self.density, self.steps = density, steps
        self._format, self._value, self._solution = result_format, value, solution
        self.converged = converged.view(result_format.batch_shape)
        self.restricted = torch.zeros_like(self.converged)
        self.effective_size = self._format.apply(data.effective_size)

    @cached_property
    def ksd_squared(self) -> Tensor:
        """The V-statistic at the fit, under the kernel that was named, or else a Gaussian.

        That Gaussian's width is `tau`, which follows the sample. It is not the default of the
        function `ksd_squared`, so the two values differ, and so do those of different samples.
        """
        return self._format.apply(self._value())

    @cached_property
    def tau(self) -> Tensor:
        """What `ksd_squared` multiplies each factor's squared distance by, `(..., factors)`.

        With no kernel named it is the Gaussian's τ: 0.15 over the sample's mean squared distance if
        the family has one mode, and otherwise 4 over it. With one, it is `1 / scales**2`.
        """
        stein = SteinKernel(self._data.fields, self._kernel, widths.MULTIMODAL_FIT)
        data = self._data
        if self._solution is not None:
            stein, data = self._solution[0].stein, self._solution[0].data
        return self._format.apply(stein.factor_weights(data.x, data.weights))

    def _covariance_of(self, quantities: Callable[[Density], dict[str, Tensor]]) -> Tensor:
        """The covariance of the flattened `quantities` of the density, by the delta method."""
        equations, theta = solution_of(self)
        basis, (A, b, _), _, chunks, _ = equations.linearised(theta)
        _free_parameters(basis, equations.data)
        shares = [
            c.weights.detach()[..., None] * (c.stein + c.misfit - 2 * b[:, None]) for c in chunks
        ]
        noise = _scatter(torch.cat(shares, 1), basis, equations.data.repeats)
        curvature = restricted(A, basis)
        root = basis @ torch.linalg.solve(curvature, torch.linalg.cholesky_ex(noise)[0])
        steps = 1e-3 * root.permute(2, 0, 1)

        def flat(theta: Tensor) -> Tensor:
            values = quantities(equations.model.density(theta)).values()
            return torch.cat([value.reshape(*theta.shape[:-1], -1) for value in values], -1)

        with torch.no_grad():
            slopes = (flat(theta + steps) - flat(theta - steps)).permute(1, 2, 0) / 2e-3
        return self._format.apply(slopes @ slopes.mT)

    @cached_property
    def covariance(self) -> Tensor:
        """The covariance of the density's parameters, flattened in the order of `standard_errors`.

        It is the sandwich Γ⁻¹ΣΓ⁻¹/n, where Γ is the statistic's curvature in θ, and Σ the
        covariance of one point's share in its gradient.
        """
        return self._covariance_of(named_parameters)

    @property
    def standard_errors(self) -> dict[str, Tensor]:
        """For each of the density's parameters, by name, in the parameter's own shape."""
        errors, values = self.covariance.diagonal(0, -2, -1).sqrt(), named_parameters(self.density)
        parts = errors.split(
            [value.numel() // self.converged.numel() for value in values.values()], -1
        )
        return {
            name: part.view(values[name].shape) for name, part in zip(values, parts, strict=True)
        }

    @torch.no_grad()
    def confidence_level(self, p: Density) -> Tensor:
        """The level of the smallest confidence region that holds `p`, a member of the family.

        So `p` is in the 95% region where this is at most 0.95. The estimating equations are taken
        at `p`, so it does not matter how the parameters are written. Their covariance is the
        jackknife's. The V-statistic's bias is allowed for, even if the fit has it.
        """
        equations, theta = solution_of(self)
        if not equations.model.linear:  # whose test functions depend on θ
            theta = self._nearest(p)
        basis, _, _, chunks, self_pairs = equations.linearised(theta)
        free = _free_parameters(basis, equations.data)

        def shares(q: Density) -> Tensor:
            parts = []
            for chunk in chunks:
                change = equations.response(chunk, self._gradient_change(q, theta, chunk.x))
                parts.append(chunk.weights.unsqueeze(-1) * (chunk.stein + change))
            return torch.cat(parts, 1)

        at_p = shares(p)
        gap = (at_p.sum(1) - self_pairs).unsqueeze(1) @ basis
        # A curved family's test functions are those of p, and suit no other density.
        residuals = shares(self.density) if equations.model.linear else at_p
        noise = _jackknifed(residuals, basis, equations.data.repeats)
        statistic = (gap * torch.linalg.solve(noise, gap.mT).mT).sum((1, 2)).cpu()
        level = stats.chi2.cdf(statistic, free.cpu())
        return self._format.apply(torch.as_tensor(level, device=gap.device))

    def _gradient_change(self, p: Density, theta: Tensor, x: Tensor) -> Tensor:
        """The gradient of log `p` at `x`, less that of the member `theta`."""
        equations = solution_of(self)[0]
        shape = (*self._format.batch_shape, *x.shape[1:])
        target = equations.standardised_gradient(
            lambda y: p.gradient(y.view(shape)).reshape(x.shape), x
        )
        return target - gradient_at(equations.model, theta, x)

    def _nearest(self, p: Density) -> Tensor:
        """The θ of `p`, by matching scores. Any θ gives valid equations, if not quite it."""
        equations, theta = solution_of(self)
        x = equations.data.x.detach()[:, : 64 + 4 * theta.shape[-1]]
        for _ in range(4):
            slopes = equations.scores(theta, x)[1].flatten(1, 2)
            change = equations.score_change(x, self._gradient_change(p, theta, x))
            change = change.flatten(1).nan_to_num(0.0, 0.0, 0.0)
            move = (torch.linalg.pinv(slopes, rtol=1e-7) @ change.unsqueeze(-1)).squeeze(-1)
            theta = theta + bounded(move, theta)
        return theta

    def __repr__(self) -> str:
        return f"Fit({self.density!r}, converged={bool(self.converged.all())}, steps={self.steps})"


def solution_of(fit: Fit) -> tuple[Equations, Tensor]:
    """The equations that a fit solved, and its θ."""
    if fit._solution is None:
        raise NotImplementedError("an nn.Module's fit has no standard errors")
    return fit._solution[0], fit._solution[1].detach()


def reported_values(fit: Fit) -> dict[str, tuple[Tensor, Tensor]]:
    """The value and the standard error of each property in the family's `reported`."""

    def values(p: Density) -> dict[str, Tensor]:
        return {name: getattr(p, name) for name in getattr(p, "reported", ())}

    if not (found := values(fit.density)):
        return {}
    errors = fit._covariance_of(values).diagonal(0, -2, -1).sqrt()
    return {name: (value, errors[..., i]) for i, (name, value) in enumerate(found.items())}
