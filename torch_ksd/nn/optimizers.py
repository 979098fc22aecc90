"""An optimiser that gets more from a short training than Adam does."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


class Muon(torch.optim.Optimizer):
    """Muon (Jordan et al., 2024) for a network's hidden layers, and Adam for all the rest.

    >>> network = tk.networks.MLP(17)
    >>> [len(group["params"]) for group in tk.networks.Muon(network.parameters()).param_groups]
    [6, 2]

    Muon steps along the nearest orthogonal matrix to each layer's momentum, so that rare features
    learn as fast as common ones. Unlike `torch.optim.Muon` it takes convolutions and a whole
    network, and computes in float32, since most CPUs are slow in bfloat16.

    Args:
        params: A network's parameters, in order. Of those with two axes or more, all but the first
            and the last count as hidden.
        lr: Adam's learning rate.
        hidden_lr: Muon's, which is the largest singular value of a step.
        weight_decay: The share of each hidden weight that is taken off, for each unit of
            `hidden_lr`.
    """

    def __init__(
        self,
        params: Iterable,
        lr: float = 3e-3,
        hidden_lr: float = 0.03,
        weight_decay: float = 0.01,
    ) -> None:
        given = list(params)
        hidden = [p for p in given if p.dim() > 1][1:-1]
        others = [p for p in given if not any(p is q for q in hidden)]
        own: Any = {"params": hidden, "lr": hidden_lr, "weight_decay": weight_decay, "hidden": True}
        super().__init__([{"params": others}, own], {"lr": lr, "weight_decay": 0, "hidden": False})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for p in (p for p in group["params"] if p.grad is not None):
                step = (_muon if group["hidden"] else _adam)(p.grad, self.state[p])
                p.mul_(1 - group["lr"] * group["weight_decay"]).sub_(step, alpha=group["lr"])
        return loss


def _adam(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    """With the decays 0.9 and 0.99. The usual 0.999 is too slow for a short run."""
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    state["count"] = count = state["count"] + 1
    mean = state["mean"].lerp_(gradient, 0.1 / (1 - 0.9**count))
    square = state["square"].lerp_(gradient.square(), 0.01 / (1 - 0.99**count))
    return mean / square.sqrt().add_(1e-8)


def _muon(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    """With Nesterov's momentum of 0.9."""
    if not state:
        state["mean"] = torch.zeros_like(gradient)
    ahead = gradient.lerp(state["mean"].lerp_(gradient, 0.1), 0.9)
    return _orthogonalised(ahead.flatten(1).float()).reshape(gradient.shape)


def _orthogonalised(x: Tensor) -> Tensor:
    """With its singular values brought near 1, by five steps of a Newton-Schulz iteration."""
    if x.shape[0] > x.shape[1]:
        return _orthogonalised(x.T).T * (x.shape[0] / x.shape[1]) ** 0.5
    x = x / (x.norm() + 1e-12)
    # The steps act on the small Gram matrix, and their product is applied to x once.
    gram, eye = x @ x.T, torch.eye(len(x), device=x.device)
    whole = eye
    for _ in range(5):
        factor = torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315).add_(eye, alpha=3.4445)
        whole, gram = factor @ whole, factor @ gram @ factor
    return whole @ x
