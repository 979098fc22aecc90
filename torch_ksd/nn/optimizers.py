"""An optimiser that gets far more from a short training than Adam does."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_LONGEST_AXIS = 320  # which is turned. The cost of that grows with the square of its length.
_REFRESH = 20  # steps between eigendecompositions, which then take a small share of the time
_WARM_UP = 50  # steps, in which the moments are still rough


class SOAP(torch.optim.Optimizer):
    """Adam in the eigenbases of each layer's gradients (Vyas et al., 2024).

    >>> network = tk.networks.MLP(17)
    >>> optimizer = tk.networks.SOAP(network.parameters())
    >>> network(torch.randn(8, 17)).square().mean().backward()
    >>> optimizer.step()

    A layer's inputs are strongly correlated, so Adam learns a few directions fast and the rest very
    slowly, and it is the rest that make a density sharp. Along the eigenvectors all learn alike.
    Vectors, and the axes of a weight that have over 320 entries, are left to plain Adam. The rate
    rises over the first 50 steps. Let a schedule take it to zero, as `PoseModule` does.

    Args:
        params: The parameters, or groups of them.
        lr: The learning rate.
        weight_decay: The share of each matrix that a step takes off, for each unit of `lr`.
    """

    def __init__(self, params: Iterable, lr: float = 0.01, weight_decay: float = 0.01) -> None:
        if not (0 <= lr < math.inf and 0 <= weight_decay < math.inf):
            raise ValueError(f"lr and weight_decay must be at least 0, got {lr} and {weight_decay}")
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for p in (p for p in group["params"] if p.grad is not None):
                if p.grad.is_sparse or p.dtype not in (torch.float32, torch.float64):
                    raise ValueError(
                        "SOAP needs dense gradients, and weights in float32 or float64"
                    )
                state = self.state[p]
                step = _step(p.grad.flatten(2) if p.dim() > 3 else p.grad, state)
                rate = group["lr"] * min(state["count"] / _WARM_UP, 1)
                if p.dim() > 1:
                    p.mul_(1 - rate * group["weight_decay"])
                p.sub_(step.reshape(p.shape), alpha=rate)
        return loss


def _step(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    """Adam's, with the decays 0.9 and 0.99. The usual 0.999 is too slow for a short run."""
    if not state:
        sides = enumerate(gradient.shape if gradient.dim() > 1 else ())
        bases = {i: torch.eye(n).to(gradient) for i, n in sides if 1 < n <= _LONGEST_AXIS}
        state.update(count=0, bases=bases, grams={i: 0 * eye for i, eye in bases.items()})
        state.update(
            mean=gradient.new_zeros(gradient.shape), square=gradient.new_zeros(gradient.shape)
        )
    state["count"] = count = state["count"] + 1
    _follow_bases(gradient, state)
    for axis, basis in state["bases"].items():
        gradient = _along(axis, gradient, basis)
    mean, share = state["mean"].lerp_(gradient, 0.1 / (1 - 0.9**count)), 0.01 / (1 - 0.99**count)
    square = state["square"].mul_(1 - share).addcmul_(gradient, gradient, value=share)
    step = mean / square.sqrt().add_(1e-8)
    for axis, basis in state["bases"].items():
        step = _along(axis, step, basis.T)
    return step


def _follow_bases(gradient: Tensor, state: dict[str, Any]) -> None:
    """Average each axis's Gram matrix, and now and then carry the moments to its eigenvectors."""
    count = state["count"]
    if count > _REFRESH and count % 2:  # they change slowly, so every other gradient will do
        return
    for axis, gram in state["grams"].items():
        rows = gradient.movedim(axis, 0).flatten(1)
        gram.addmm_(rows, rows.T, beta=0.97)
        if count % _REFRESH == 0 or count in (1, 3, 8):
            # On the CPU and in float64, where a matrix of low rank does no harm.
            basis = torch.linalg.eigh(gram.cpu().double().nan_to_num())[1].to(gram)
            turn, state["bases"][axis] = state["bases"][axis].T @ basis, basis
            state["mean"] = _along(axis, state["mean"], turn)
            state["square"] = _along(axis, state["square"], turn.square())


def _along(axis: int, x: Tensor, matrix: Tensor) -> Tensor:
    """x with each of its vectors along `axis` multiplied by the `matrix`."""
    if axis == 0:
        return (matrix.T @ x.flatten(1)).view(x.shape)
    return (x.movedim(axis, -1).contiguous() @ matrix).movedim(-1, axis)
