"""The normalised product of several views' predictions."""

import warnings
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torch_ksd._utils import first_failure, full_precision, pad_right
from torch_ksd.distributions.batching import flat_rows
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.fusion.views import Setting, setting_of
from torch_ksd.distributions.mixtures.components import Components, ComponentSpace, stacked
from torch_ksd.distributions.mixtures.products import Multiplier
from torch_ksd.distributions.mixtures.refit import TOLERANCE, LogTarget, refitted, with_gradient
from torch_ksd.distributions.mixtures.rings import arcs
from torch_ksd.distributions.mixtures.sketches import log_density_of, sketched
from torch_ksd.distributions.uniform import Uniform

_MOST = 256  # components: two views that disagree about an icosahedron have 120 modes
_SPARE = 24  # beyond one for each peak, which is enough for the arcs of a ring
_SEEDS = 192  # the components that are tried first, over all views
_COMPONENTS_AT_ONCE = 4200  # over a block of items, whose pairs then take a few megabytes


def fuse(
    predictions: Sequence[Density | None],
    correlation: float = 0.0,
    prior: Density | None = None,
    mask: Tensor | None = None,
) -> Density:
    """The normalised product of several predictions of one pose, which share a frame.

    >>> criterion = tk.KSDLoss(tk.MixtureHead(16))
    >>> left, right = (criterion.density(torch.randn(5, criterion.out_features)) for _ in "lr")
    >>> rig = tk.SO(3).random(3, 3)  # the right camera's rotation in the left one's frame
    >>> tk.fuse([left, right.transform(rig)]).mode.shape
    torch.Size([5, 3, 3])

    The light-tailed heads' densities multiply exactly, within their family. All others give a
    `StudentMixture` of at most 257 components. Gradients pass through both to the predictions.

    Args:
        predictions: One for each view, or None for a view that is missing. Their batch shapes
            broadcast.
        correlation: That of any two views' errors, from 0 to 1, as `fit_correlation` finds it. Each
            of n views is raised to the power 1/(1 + (n − 1) · `correlation`), so at 1 they
            together count as one.
        prior: The density of the poses that the network was trained on, if that is not uniform.
            Every prediction includes it, and this counts it only once.
        mask: Booleans `(views, *batch_shape)`, false where an item's view is missing. An item
            with no view gets the prior, or else the uniform density.
    """
    if isinstance(predictions, Density | Tensor):
        raise TypeError("predictions must be a list with one for each view; for a batch, list(p)")
    if not 0 <= correlation <= 1:
        raise ValueError(f"correlation must lie between 0 and 1, got {correlation}")
    given = {i: p for i, p in enumerate(predictions) if p is not None}
    if not given:
        raise ValueError("there is nothing to fuse: predictions must hold one that is not None")
    named = {f"predictions[{i}]": p for i, p in given.items()}
    setting = setting_of(named | ({} if prior is None else {"prior": prior}))
    setting = setting.pivoted(first := next(iter(given.values())))
    views = [setting.about_pivot(p) for p in given.values()]
    prior = None if prior is None else setting.about_pivot(prior)
    present = torch.ones(setting.batch_shape.numel(), len(views), device=setting.workplace) > 0
    if mask is not None:
        present = setting.mask(mask, len(predictions))[:, list(given)]
    counts = present.sum(1, keepdim=True).double()
    powers = present / (1 + (counts - 1).relu() * correlation)
    if prior is None and not views[0].fields.compact and not counts.all():
        item = first_failure(counts.view(setting.batch_shape) > 0, "item")[1]
        raise ValueError(f"the mask leaves {item} with no view, and poses have no uniform density")
    if len(views) == 1 and counts.all() and first.batch_shape == setting.batch_shape:
        return first
    with full_precision(setting.workplace):
        result = _exactly(setting, views, powers, prior) if setting.pivot is None else None
        if result is None:
            result = _as_mixture(setting, views, powers, prior)
        if all(p.has_one_mode for p in views):
            _warn_if_nowhere(setting.about_pivot(result), views, present)
    return result


def _exactly(
    setting: Setting, views: list[Density], powers: Tensor, prior: Density | None
) -> Density | None:
    """The product of members of one family whose natural parameters add; or else None."""
    if prior is not None and not isinstance(prior, Uniform):
        views, powers = [*views, prior], torch.cat([powers, 1 - powers.sum(1, keepdim=True)], 1)
    found = [own for p in views if (own := p.natural_parameters()) is not None]
    if len(found) < len(views) or len({type(p).natural_parameters for p in views}) > 1:
        return None
    sums = []
    for values in zip(*(own[1] for own in found), strict=True):
        ndim = len(setting.batch_shape) + values[0].dim() - len(views[0].batch_shape)
        each = (pad_right(power.view(setting.batch_shape), ndim) for power in powers.T)
        sums.append(sum(power * value.double() for power, value in zip(each, values, strict=True)))
    return found[0][0](*sums).to(setting.device, setting.dtype)


def _as_mixture(
    setting: Setting, views: list[Density], powers: Tensor, prior: Density | None
) -> Density:
    space, batch = setting.space(), setting.batch_shape
    factors = [arcs(space, sketched(p, space, batch)) for p in views]
    terms = [log_density_of(p, space, batch) for p in views]
    starting = powers
    if not powers.any(1).all():  # those items start from the prior
        empty = ~powers.any(1, keepdim=True)
        alone = (
            Uniform(setting.manifold, setting.point_shape, device=setting.workplace)
            if prior is None
            else prior
        )
        factors, starting = [*factors, sketched(alone, space, batch)], torch.cat([powers, empty], 1)
    if prior is not None:
        terms.append(_floored_prior(prior, views, space, batch))
        powers = torch.cat([powers, 1 - powers.sum(1, keepdim=True)], 1)
    if len(powers) == 0:
        return setting.mixture(factors[0], space)

    def log_target(rows: Tensor, x: Tensor) -> Tensor:
        pairs = zip(terms, powers[rows].T.unsqueeze(2), strict=True)
        return torch.stack(
            [(power * term(rows, x)).where(power != 0, 0) for term, power in pairs]
        ).sum(0)

    components = sum(each.df.shape[1] for each in factors)
    size, multiplier = max(_COMPONENTS_AT_ONCE // components, 1), Multiplier(space, _MOST, _SPARE)
    everything, results, gaps = torch.arange(len(powers), device=powers.device), [], []
    probe = log_target(everything[:1], factors[0].centres[:1, :1].to(setting.dtype))
    for block in everything.split(min(size, 16)):
        own = [Components._make(part[block] for part in each) for each in factors]
        parts, lost = _started(multiplier, own, starting[block])
        parts, gap = refitted(space, parts, block, log_target, setting.dtype)
        if probe.requires_grad:
            parts = with_gradient(space, parts, partial(log_target, block))
        results.append(space.with_background(parts, lost))
        gaps.append(gap + lost)
    if (worst := float(torch.cat(gaps).max())) > 2 * TOLERANCE:
        warnings.warn(
            f"a fused density may be {worst:.1f} nats from the exact product, whose shape is "
            f"more than {_MOST} components could follow",
            stacklevel=4,
        )
    return setting.mixture(stacked(results), space)


def _started(
    multiplier: Multiplier, factors: list[Components], powers: Tensor
) -> tuple[Components, Tensor]:
    """The closed-form product. If the heaviest seeds find very many peaks, the views disagree, and
    a chance meeting of light components may outweigh them all. Then every component is tried."""
    quota, sizes = max(_SEEDS // len(factors), 24), [each.df.shape[1] for each in factors]
    parts, lost = multiplier(factors, powers, quota)
    crowded = parts.log_weights.isfinite().sum(1) - _SPARE > quota * len(factors) / 3
    if max(sizes) > quota:
        rows = [Components._make(part[i, None] for part in parts) for i in range(len(lost))]
        for i in crowded.nonzero()[:, 0].tolist():
            own = [Components._make(part[i, None] for part in each) for each in factors]
            rows[i], lost[i, None] = multiplier(own, powers[i, None], max(sizes))
        parts = stacked(rows) if crowded.any() else parts
    return parts, lost


def _floored_prior(
    prior: Density, views: list[Density], space: ComponentSpace, batch: torch.Size
) -> LogTarget:
    """As `log_density_of`, but level beyond the places where the prior or a view has its bulk.

    Out there a network's heavy tail is higher than the prior, and dividing by the prior would move
    all the mass to it.
    """
    log_prior, rows = (
        log_density_of(prior, space, batch),
        torch.arange(batch.numel(), device=prior.device),
    )

    def at_draws(p: Density, count: int) -> Tensor:
        x = space.vectors(p.sample(count, p._fixed()).double())
        return log_prior(rows, flat_rows(x.expand(*batch, -1, -1), batch))

    bulks = [at_draws(p, 64).median(1).values - 4 for p in views]
    floors = torch.stack([at_draws(prior, 1024).amin(1), *bulks]).amin(0).detach().unsqueeze(1)
    return lambda rows, x: log_prior(rows, x).maximum(floors[rows])


@torch.no_grad()
def _warn_if_nowhere(result: Density, views: list[Density], present: Tensor) -> None:
    """Light tails cannot give way, so the product of views that disagree lies between them."""
    mode = result.mode
    shortfalls = torch.stack(
        [p.shortfall_at(mode.unsqueeze(len(result.batch_shape))).flatten() for p in views], 1
    )
    # A right view's log-density is over 14 nats below its peak once in 10,000 times, even on SE(3).
    plausible = (present & (shortfalls < 14)).any(1) | ~present.any(1)
    if not plausible.all():
        item = first_failure(plausible.view(result.batch_shape), "item")[1]
        warnings.warn(
            f"the views of {item} disagree, and their product lies where none of them puts the "
            "pose. Check their frames and symmetries, and drop views by torch_ksd.agreement, or "
            "use a head with heavy tails (MixtureHead or StudentFisher)",
            stacklevel=4,
        )
