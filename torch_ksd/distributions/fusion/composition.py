"""The density of the product of two independent poses."""

import torch

from torch_ksd._utils import full_precision
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.fusion.views import setting_of
from torch_ksd.distributions.mixtures.components import Components, ComponentSpace, picked, stacked
from torch_ksd.distributions.mixtures.rings import MOST_COMPONENTS, arcs, priority_sample
from torch_ksd.distributions.mixtures.sketches import sketched
from torch_ksd.geometry import motions_of


@torch.no_grad()
def compose(p: Density, q: Density) -> Density:
    """The density of X · Y, for independent X from `p` and Y from `q`.

    >>> eye = torch.eye(3)
    >>> arm, grasp = tk.MatrixFisher(200 * eye), tk.MatrixFisher(100 * eye)
    >>> bool(tk.compose(arm, grasp).entropy() > grasp.entropy())
    True

    It is a `StudentMixture` of at most 513 components, whose covariances add as they do for small
    errors. It has no gradient. If either pose is known, use the other's `transform`.

    Args:
        p: A prediction of rotations, poses or angles.
        q: One on the same space, whose batch shape broadcasts against that of `p`.
    """
    setting = setting_of({"p": p, "q": q})
    motions_of(setting.manifold, setting.point_shape).require_group("compose")
    space = setting.space()
    with full_precision(setting.workplace):
        a, b = (sketched(setting.working(x), space, setting.batch_shape) for x in (p, q))
        results = []
        for start in range(0, max(len(a.df), 1), 16):
            first, second = (
                Components._make(part[start : start + 16] for part in x) for x in (a, b)
            )
            parts = composed(space, first, second, MOST_COMPONENTS)
            results.append(space.with_background(parts, parts.df.new_zeros(1)))
    return setting.mixture(stacked(results), space)


def composed(space: ComponentSpace, a: Components, b: Components, most: int) -> Components:
    """At most `most` pairs of a component of X and one of Y, each as one component of X · Y."""
    a, b = arcs(space, a), arcs(space, b)
    pairs = (a.log_weights.unsqueeze(2) + b.log_weights.unsqueeze(1)).flatten(1)
    chosen, log_weights = priority_sample(pairs, most)
    a, b = picked(a, chosen // b.df.shape[1]), picked(b, chosen % b.df.shape[1])
    a, b = (
        space.moved(a, None, space.points(b.centres)),
        space.moved(b, space.points(a.centres), None),
    )
    return space.widened(a._replace(log_weights=log_weights), space.covariances(b.roots), b.df)
