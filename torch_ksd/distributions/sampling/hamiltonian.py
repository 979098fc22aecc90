"""Parallel chains of Hamiltonian Monte Carlo."""

import math
from typing import Protocol

import torch
from torch import Tensor

from torch_ksd._utils import pad_right, rounding_tolerance, uniform_like
from torch_ksd.geometry import KillingFields

_MOST_LEAPS = 12  # leapfrog steps a transition, which bounds its cost while the step is still tiny


class Target(Protocol):
    """What the chains need of a `Density`, which documents each of these."""

    fields: KillingFields
    batch_shape: torch.Size
    device: torch.device

    @property
    def point_shape(self) -> torch.Size | None: ...
    @property
    def chain_dtype(self) -> torch.dtype: ...
    def if_known(self, name: str) -> Tensor | None: ...
    def check_shape(self, x: Tensor) -> None: ...
    def unnormalized_log_prob(self, x: Tensor) -> Tensor: ...
    def gradient(self, x: Tensor) -> Tensor: ...
    def shuffle_modes(self, x: Tensor, generator: torch.Generator | None) -> Tensor: ...


class Chains:
    """Parallel chains `(*batch, chains, *point)` that target p^β, with one step size a density."""

    def __init__(self, p: Target, x: Tensor, generator: torch.Generator | None) -> None:
        self.p, self.generator = p, generator
        self.dynamics = p.fields.dynamics(x.shape[x.dim() - p.fields.point_ndim :])
        self.move_to(x)
        self.step = torch.full_like(self.value[..., :1], 0.5)
        self.beta = torch.ones_like(self.step)

    def move_to(self, x: Tensor) -> None:
        self.x, self.value, self.gradient = x, self.p.unnormalized_log_prob(x), self.p.gradient(x)

    def _tempered(self, gradient: Tensor) -> Tensor:
        return pad_right(self.beta, gradient.dim()) * gradient.nan_to_num(0.0, 0.0, 0.0)

    def adapt(self) -> None:
        """One transition that also tunes the mass, and the step towards an acceptance of 0.8.

        A step that is nearly always accepted may be far too small, so it then grows faster.
        """
        self.dynamics.fit(self.x, self._tempered(self.gradient))
        acceptance = self.sweep().unsqueeze(-1)
        growth = torch.where(acceptance > 0.97, 2.5, (2 * (acceptance - 0.8)).exp())
        self.step = (self.step * growth).clamp_max(1.0)

    def sweep(self) -> Tensor:
        """One transition of every chain. Returns each density's mean acceptance probability.

        A trajectory lasts about 1.5, a quarter of the period of a whitened Gaussian, after which
        the point has forgotten its start. Steps are jittered so that no period can be locked onto.
        """
        dynamics, x = self.dynamics, self.x
        step = (self.step * (0.5 + uniform_like(self.value, self.generator))).unsqueeze(-1)
        momentum = dynamics.momentum(x, self.generator)
        log_ratio = momentum.square().sum(-1) / 2
        force = dynamics.force(x, self._tempered(self.gradient))
        for _ in range(min(_MOST_LEAPS, math.ceil(1.5 / self.step.min().item()))):
            momentum = (momentum + step / 2 * force).nan_to_num(0.0).clamp(-1e6, 1e6)
            x, momentum, log_jacobian = dynamics.drift(x, momentum, step)
            x, defect = self.p.fields.inspect(x)
            diverged = ~(defect <= rounding_tolerance())
            x = torch.where(pad_right(diverged, x.dim()), self.x, x)
            log_ratio = (log_ratio + log_jacobian).masked_fill(diverged, -math.inf)
            gradient = self.p.gradient(x)
            force = dynamics.force(x, self._tempered(gradient))
            momentum = momentum + step / 2 * force
        value = self.p.unnormalized_log_prob(x)
        log_ratio = log_ratio + self.beta * (value - self.value) - momentum.square().sum(-1) / 2
        probability = log_ratio.clamp_max(0).exp().nan_to_num(0.0)
        accepted = uniform_like(probability, self.generator) < probability
        self.value = torch.where(accepted, value, self.value)
        self.x = torch.where(pad_right(accepted, x.dim()), x, self.x)
        self.gradient = torch.where(pad_right(accepted, x.dim()), gradient, self.gradient)
        if (mirrored := self.p.shuffle_modes(self.x, self.generator)) is not self.x:
            self.move_to(mirrored)
        return probability.mean(-1)
