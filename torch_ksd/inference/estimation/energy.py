"""Minimising the V-statistic over the parameters of a module."""

import copy
from collections.abc import Callable

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._utils import tracked
from torch_ksd.distributions import Density
from torch_ksd.geometry import widths
from torch_ksd.inference.estimation.data import Data
from torch_ksd.stein.dense import SteinKernel
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.sample import Sample
from torch_ksd.stein.statistics import Plan, statistic_of


def minimise(
    module: nn.Module, objective: Callable[[], Tensor], max_steps: int
) -> tuple[bool, int]:
    """Minimise `objective` over the module's parameters; give whether it converged, and the steps.

    Plain parameters take L-BFGS steps. Those on a manifold take geoopt's Riemannian line search,
    and the two alternate until a round gains under a millionth.
    """
    trained = [p for p in module.parameters() if p.requires_grad]
    if not trained:
        raise ValueError("the module has no parameters to fit")
    curved = [p for p in trained if isinstance(p, geoopt.ManifoldParameter)]
    flat = [p for p in trained if not isinstance(p, geoopt.ManifoldParameter)]
    scale = abs(objective().item()) or 1.0  # the optimisers' own tolerances are absolute

    def closure() -> Tensor:
        module.zero_grad()
        value = objective() / scale
        value.backward()
        return value.detach()

    optimizers: list[Callable[[], object]] = []
    if flat:
        search = torch.optim.LBFGS(
            flat, max_iter=10, tolerance_change=1e-12, line_search_fn="strong_wolfe"
        )
        optimizers.append(lambda: search.step(closure))
    if curved:
        line = geoopt.optim.RiemannianLineSearch(curved, compute_derphi=False)
        optimizers += [lambda: line.step(lambda: closure().item())] * 3
    last, steps = 1.0, 0
    for _ in tracked(range(0, max_steps, 10), "Rounds"):
        for step in optimizers:
            step()
        steps, value = steps + 10, objective().item() / scale
        if not value == value:
            raise ValueError("the objective became NaN; the module's log-density is not finite")
        if last - value < 1e-6 * abs(value):
            return True, steps
        last = value
    return False, steps


def fit_energy(
    module: nn.Module, data: Data, kernel: Kernel | None, plan: Plan, max_steps: int
) -> tuple[Density, bool, int, Tensor]:
    """A trained copy of `module` as a density, whether it converged, the steps, and the value."""
    with torch.inference_mode(False), torch.enable_grad():
        module = copy.deepcopy(module)
        density = Density(data.fields.manifold, module, point_shape=data.x.shape[2:])
        stein = SteinKernel(data.fields, kernel, widths.MULTIMODAL_FIT)
        x, weights = (t.detach().to(density.dtype, copy=True) for t in (data.x, data.weights))

        def objective() -> Tensor:
            return statistic_of(
                stein, Sample(x, density.gradient(x[0]).unsqueeze(0), weights), plan
            )

        converged, steps = minimise(module, objective, max_steps)
        return density, converged, steps, objective().detach()
