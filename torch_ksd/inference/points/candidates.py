"""A sample as thinning and weighting see it: its modes, their masses, and a kernel that suits."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_ksd._utils import normalised, pick
from torch_ksd.distributions import Basins, Density, Landscape, find_basins, mode_masses
from torch_ksd.geometry import entry_variances
from torch_ksd.inference.points.rows import FactoredRows, Rows, ViewRows
from torch_ksd.stein.balance import View
from torch_ksd.stein.dense import SteinKernel
from torch_ksd.stein.kernels import GaussianKernel, Kernel, check_kernel
from torch_ksd.stein.sample import ResultFormat, Sample, read_sample

_MOST_ENTRIES = 400  # of the embedded fields at one point, which is 3 kB


class Candidates(NamedTuple):
    """B samples of n points."""

    rows: Rows
    labels: Tensor
    """Each point's mode, or −1 for a point where the density has next to no mass."""
    masses: Tensor
    """`(B, C)`."""
    result: ResultFormat


def mode_view(basins: Basins, modes: Tensor) -> tuple[View, Tensor, Tensor]:
    """The view that makes each of the `modes` `(B, k)` round, as a batch of B · k.

    With it come the weights of the space's factors, and the mode's mean squared distance.
    """
    chosen = basins._replace(peaks=pick(basins.peaks, modes), axes=pick(basins.axes, modes))
    fields, draws = basins.land.fields, chosen.gaussian_draws(256).flatten(0, 1)
    stein, ones = SteinKernel(fields, None, 1.0), draws.new_ones(draws.shape[:2])
    factors = stein.factor_weights(draws, ones)
    balanced = basins.axes.shape[-1] * basins.scale.shape[-1] <= _MOST_ENTRIES
    view = View.of(stein, Sample(draws, draws, ones), factors, balanced)
    return view, factors, 2 * view.stretched(fields.embed(draws)).var(1).sum(1)


def _default_view(
    basins: Basins, x: Tensor, labels: Tensor, masses: Tensor, tau: float
) -> tuple[View, Tensor]:
    """That of the widest mode that matters, since a kernel that is too wide does the least harm."""
    volumes = torch.linalg.slogdet(basins.axes @ basins.axes.mT)[1]
    mode = volumes.masked_fill(masses < masses.amax(1, True) / 10, -torch.inf).argmax(1, True)
    view, factors, spread = mode_view(basins, mode)
    # Heavy tails reach further than the peak's own width tells.
    embedded, own = view.stretched(view.fields.embed(x)), normalised((labels == mode).double())
    spread = spread.maximum(2 * entry_variances(embedded, own).sum(1)).unsqueeze(1) / tau
    return view._replace(stretch=view.stretch / spread.sqrt().unsqueeze(1)), factors / spread


def candidates(
    p: Density, x: Tensor, kernel: Kernel | None, correct_modes: bool, tau: float
) -> Candidates:
    """With no `kernel`, a Gaussian whose τ is `tau` over the mean squared distance in a mode."""
    check_kernel(kernel)
    given = read_sample(p, x.detach(), None)
    result = ResultFormat(given.weights.shape[:-1], given.x.dtype)
    x, gradient, ones = (part.detach().double() for part in given.flattened())
    fields, labels, masses = p.fields, torch.zeros_like(ones, dtype=torch.long), ones[:, :1]
    if correct_modes or kernel is None:
        basins = find_basins(Landscape(p, result.batch_shape, given.x), x)
        modes = basins.of(x)
        held = torch.zeros_like(basins.real, dtype=torch.float64).scatter(1, modes, 1.0)
        modes = modes.where(basins.typical(x, modes), -1)
    if correct_modes:
        labels, masses = modes, normalised(held * mode_masses(basins))
    if kernel is None:
        view, factors = _default_view(basins, x, modes, masses if correct_modes else held, tau)
        kernel = GaussianKernel()
    else:
        stein = SteinKernel(fields, kernel)
        factors = stein.factor_weights(x, ones)
        view = View.of(stein, Sample(x, gradient, ones), factors, False)
    features = fields.factored_terms(x, gradient, factors, True) if view.balance is None else None
    if features is not None:
        return Candidates(FactoredRows(kernel, features), labels, masses, result)
    return Candidates(ViewRows(kernel, view, x, fields.score(x, gradient)), labels, masses, result)
