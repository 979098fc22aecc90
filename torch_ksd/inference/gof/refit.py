"""What fitting a family would do to each draw of the wild bootstrap, to first order."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_ksd.inference.estimation.equations import Equations
from torch_ksd.inference.gof.low_rank import Groups, LowRank
from torch_ksd.inference.gof.resampling import Signs
from torch_ksd.stein.kernels import Kernel


def _signed_sums(shares: Tensor, columns: Tensor) -> Tensor:
    """Σ_i shares_i c_i, `(B, K, R)`, for shares `(B, n, K)`."""
    pieces = zip(shares.split(4096, 1), columns.split(4096), strict=True)
    return torch.stack([part.mT @ signs.to(part) for part, signs in pieces]).sum(0)


def _refit_steps(
    fitting: Equations, theta: Tensor, columns: Tensor, groups: Groups | None = None
) -> Tensor:
    """δ `(B, K, R)` for each column of signs of the points, or of their `groups`."""
    fit = fitting.linearised(theta)
    shares = torch.cat([chunk.weights.unsqueeze(-1) * chunk.stein for chunk in fit.chunks], 1)
    slopes = _signed_sums(groups.sums(shares) if groups else shares, columns)
    slopes[..., 0] -= fit.self_pairs
    return -fit.inverse @ slopes


def low_rank_forms(fitting: Equations, theta: Tensor, ranks: list[LowRank], signs: Signs) -> Tensor:
    """The statistic and its draws `(B, 1 + R)` in linear time, each refitted to first order.

    Under a low-rank kernel the statistic is a squared norm of features, which δ simply shifts.
    """
    model, data = fitting.given
    groups = Groups.dealt(data.x.shape[1], signs, data.x.device)
    columns = groups.columns(signs)
    steps = _refit_steps(fitting, theta, columns, groups)
    plain = Equations(replace(model, fields=None), data, ranks[0].kernel)
    slopes = theta.new_zeros(())
    for x, w in plain.chunks(theta.shape[-1] * data.x[0, 0].numel()):
        parts = zip(ranks, x, w[..., None, None] * plain.scores(theta, x)[1], strict=True)
        found = [each.of_scores(points, changes).T for each, points, changes in parts]
        slopes = slopes + torch.nn.utils.rnn.pad_sequence(found, batch_first=True)
    values = []
    for each, step, slope in zip(ranks, steps, slopes, strict=True):
        values.append(each.forms(groups, columns, step.T @ slope[: each.size].T)[0])
    return torch.stack(values)


def refit_changes(
    fitting: Equations,
    theta: Tensor,
    kernel: Kernel | None,
    width: float,
    balanced: bool,
    columns: Tensor,
) -> Tensor:
    """2 bᵀδ + δᵀAδ `(B, R)`, for each column of signs `(n, R)`, the first of which is all ones.

    δ is how far those signs move the solution of the `fitting` equations, and b and A are the slope
    and curvature of the statistic under the test's `kernel`. If the two kernels are one, this
    projects the fitted directions out of the Gram matrix. The statistic's diagonal is the same in
    every draw, so it is left out of b and A. The observed statistic is moved too, to the solution
    with its bias removed.
    """
    steps = _refit_steps(fitting, theta, columns)
    model, data = fitting.given
    model = replace(model, fields=None)
    testing = Equations(model, data, kernel, width=width, standardised=False, balanced=balanced)
    quadratic, peak = testing.quadratic(theta), testing.stein.kernel(theta.new_zeros(()))
    A, shares = quadratic.A, []
    for x, w, _, stein, _ in testing.influences(theta, quadratic):
        s, S = testing.scores(theta, x)
        S = w[..., None, None] * S
        A = A - peak * S.flatten(1, 2).mT @ S.flatten(1, 2)
        shares.append(w.unsqueeze(-1) * (stein - peak * (s.unsqueeze(-1) * S).sum(2)))
    return (steps * (2 * _signed_sums(torch.cat(shares, 1), columns) + A @ steps)).sum(1)


class FitEffect:
    """What the guards must allow for, if the density was fitted to the sample that they judge."""

    def __init__(self, fitting: Equations, theta: Tensor) -> None:
        fit, self._steps = fitting.linearised(theta), 1e-5 * (1 + theta.abs())
        moves = torch.diag_embed(self._steps).transpose(0, 1)
        self._moved = fitting.model.density(torch.stack([theta + moves, theta - moves]))
        self._influences = -torch.cat([chunk.stein for chunk in fit.chunks], 1) @ fit.inverse
        shares = fitting.data.weights.unsqueeze(-1) * self._influences
        self._covariance = shares.mT @ shares

    def _slopes(self, x: Tensor) -> Tensor:
        """The derivatives `(B, K, n)` in θ of the unnormalised log p."""
        ahead, behind = self._moved.unnormalized_log_prob(
            x.expand(2, self._steps.shape[1], *x.shape)
        )
        return (ahead - behind).movedim(0, 1) / (2 * self._steps.unsqueeze(-1))

    def on_means(self, draws: Tensor, features: Tensor) -> Tensor:
        """How far each point moved the model's mean of some features, `(B, n, F)`.

        `features` `(B, M, F)` are those of `draws` from the fit, less their mean. That mean's
        derivative in θ is their covariance with the derivative of log p, which needs no normaliser.
        """
        return self._influences @ (self._slopes(draws) @ features / draws.shape[1])

    def on_heights(self, draws: Tensor, x: Tensor) -> Tensor:
        """The standard error `(B, n)` of log p at `x`, against its mean over the `draws`."""
        slopes = self._slopes(x) - self._slopes(draws[:, :256]).mean(-1, keepdim=True)
        return (self._covariance @ slopes * slopes).sum(1).clamp_min(0).sqrt()
