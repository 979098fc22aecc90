"""Any density as Student components, on which products and compositions have closed forms.

A sketch is in float64, and may have any ν. Those of the built-in heads' predictions are exact or
very near it. A density that the library knows nothing of is sketched from its draws.
"""

from functools import singledispatch

import torch
from torch import Tensor

from torch_ksd._utils import block_diagonal, has_float64, identity_like, is_built_in, log_sum, pick
from torch_ksd.distributions.batching import flat_rows
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.families.rotation_translation import RotationTranslation
from torch_ksd.distributions.families.student_fisher import StudentFisher
from torch_ksd.distributions.mixtures.components import (
    Components,
    ComponentSpace,
    joined,
)
from torch_ksd.distributions.mixtures.mixture import Mixture
from torch_ksd.distributions.mixtures.refit import LIGHT_DF, LogTarget, refitted
from torch_ksd.distributions.mixtures.student_mixture import StudentMixture, component_space
from torch_ksd.distributions.uniform import Uniform

GAUSSIAN_DF = 1000.0  # a ν that stands for light tails


@torch.no_grad()
def sketched(p: Density, space: ComponentSpace, batch_shape: torch.Size) -> Components:
    """The sketch of `p`, broadcast to a `batch_shape` and flattened."""
    if batch_shape.numel() == 0:
        centres = space.vectors(torch.empty(0, 1, *space.point_shape, device=p.device).double())
        return _gaussians(space, centres, space.frame(centres) @ space.frame(centres).mT)
    parts = sketch_of(p, space)
    if p.batch_shape != batch_shape:
        rows = torch.arange(p.batch_shape.numel(), device=p.device).view(p.batch_shape)
        parts = Components._make(part[rows.expand(batch_shape).flatten()] for part in parts)
    return Components._make(part.detach().double() for part in parts)


def as_mixture(p: Density) -> StudentMixture:
    """The sketch of `p`, for finding its modes. An empty first component keeps that fair."""
    own, space = p if has_float64(p.device) else p.to("cpu"), component_space(p.manifold)
    parts = sketched(own, space, p.batch_shape)
    parts = space.with_background(parts, parts.df.new_zeros(1))
    return StudentMixture(p.manifold, parts, p.batch_shape, space).to(p.device, p.dtype)


def log_density_of(p: Density, space: ComponentSpace, batch: torch.Size) -> LogTarget:
    """The function from rows `(b,)` of the flat `batch` and vectors `(b, n, D)` to log p itself."""
    if not p.batch_shape and not isinstance(p, StudentMixture):
        return lambda _, x: p.unnormalized_log_prob(space.points(x).to(p.chain_dtype)).double()
    flat = p.expanded(batch, "the others").reshaped([batch.numel()])
    if isinstance(flat, StudentMixture):  # whose heights need to be found only once
        log_weights, centres, roots, df = flat.parts
        heights = (log_weights - space.log_normalizers(roots, df)).unsqueeze(2)
        whiteners = space.whiteners(centres, roots * df.rsqrt()[..., None, None])
        powers = (df.unsqueeze(2) + space.dimension) / -2

        def of_mixture(rows: Tensor, x: Tensor) -> Tensor:
            terms = space.distances(whiteners[rows], centres[rows], x.to(p.dtype))
            return log_sum(terms.log1p_().mul_(powers[rows]).add_(heights[rows]), 1).double()

        return of_mixture

    def of_any(rows: Tensor, x: Tensor) -> Tensor:
        own = flat if batch.numel() == len(rows) else flat[rows]
        return own.unnormalized_log_prob(space.points(x).to(own.chain_dtype)).double()

    return of_any


@singledispatch
def sketch_of(p: Density, space: ComponentSpace) -> Components:
    """Components `(B, N)` that stand for the flattened batch. Kinds of density register here."""
    if p.has_one_mode and not p.axial:
        return _of_peak(p, space, GAUSSIAN_DF)
    return _of_draws(p, space)


@sketch_of.register
def _(p: StudentMixture, space: ComponentSpace) -> Components:
    return p.parts


@sketch_of.register
def _(p: StudentFisher, space: ComponentSpace) -> Components:
    own = is_built_in(p.unnormalized_log_prob)
    return _of_peak(p.tempered((p.df - 2) / p.df), space, p.df) if own else _of_draws(p, space)


@sketch_of.register
def _(p: Uniform, space: ComponentSpace) -> Components:
    centres = space.anchors(1)[0].to(p.device).expand(p.batch_shape.numel(), 1, -1)
    frame = space.frame(centres)
    return _gaussians(space, centres, 0 * frame @ frame.mT)


@sketch_of.register
def _(p: Mixture, space: ComponentSpace) -> Components:
    weights = flat_rows(p.weights, p.batch_shape).log().unsqueeze(1).unbind(2)
    sketches = (sketched(part, space, p.batch_shape) for part in p.components)
    pairs = zip(sketches, weights, strict=True)
    return joined([parts._replace(log_weights=parts.log_weights + w) for parts, w in pairs])


@sketch_of.register
def _(p: RotationTranslation, space: ComponentSpace) -> Components:
    if not (p.translation.has_one_mode and is_built_in(p.unnormalized_log_prob)):
        return _of_draws(p, space)
    turns, mode = (
        sketched(p.rotation, component_space(p.rotation.manifold), p.batch_shape),
        p.translation.mode,
    )
    covariance = p.translation.peak_covariance(mode).expand(*p.batch_shape, 3, 3)
    root = torch.linalg.cholesky(flat_rows(covariance, p.batch_shape).double().inverse())
    mode = flat_rows(mode.expand(*p.batch_shape, 3), p.batch_shape).unsqueeze(1)
    centres = torch.cat([turns.centres, mode.expand(-1, turns.df.shape[1], -1)], 2)
    return turns._replace(centres=centres, roots=block_diagonal(turns.roots, root.unsqueeze(1)))


def _gaussians(space: ComponentSpace, centres: Tensor, precisions: Tensor) -> Components:
    """Equally heavy components."""
    log_weights = torch.zeros_like(centres[..., 0]).log_softmax(1)
    roots = space.roots_of(precisions, centres)
    return Components(log_weights, centres, roots, torch.full_like(log_weights, GAUSSIAN_DF))


def _of_peak(p: Density, space: ComponentSpace, df: float) -> Components:
    mode = p.mode
    into_fields = torch.linalg.pinv(p.fields.coordinates(mode).double(), rtol=1e-5)
    precision = into_fields.mT @ p.peak_precision(mode).double() @ into_fields
    centres, precision = (
        flat_rows(t, p.batch_shape).unsqueeze(1) for t in (space.vectors(mode.double()), precision)
    )
    parts = _gaussians(space, space.project(centres), precision)
    return parts._replace(df=torch.full_like(parts.df, df))


def _of_draws(p: Density, space: ComponentSpace) -> Components:
    """128 of 1,024 draws each take the spread of their 24 neighbours, and all are then refitted."""
    x = flat_rows(space.vectors(p.sample(1024, p._fixed()).double()), p.batch_shape)
    centres, precisions = x[:, :128], []
    for own, drawn in zip(centres, x, strict=True):
        offsets = space.offsets(*torch.broadcast_tensors(own.unsqueeze(1), drawn))
        units = torch.ones_like(offsets[0, 0])  # lengths are measured by their median
        units[3:] = offsets[..., 3:].abs().flatten(0, 1).median(0).values
        near = pick(offsets, (offsets / units).square().sum(2).topk(24, largest=False).indices)
        moments = near.mT @ near / 24
        precisions.append(
            (
                moments + 1e-3 * moments * identity_like(moments) + torch.diag(1e-12 * units**2)
            ).inverse()
        )
    parts = _gaussians(space, centres, torch.stack(precisions))
    parts = parts._replace(df=torch.full_like(parts.df, LIGHT_DF))

    def log_target(rows: Tensor, vectors: Tensor) -> Tensor:
        # A density that is held in a function cannot be indexed, so every item is given points.
        points = x[:, :1].repeat(1, vectors.shape[1], 1).index_copy(0, rows, vectors)
        values = p.unnormalized_log_prob(p.unflattened(space.points(points).to(p.chain_dtype)))
        return flat_rows(values, p.batch_shape)[rows]

    return refitted(space, parts, torch.arange(len(x), device=x.device), log_target, torch.float64)[
        0
    ]
