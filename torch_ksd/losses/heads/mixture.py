"""The head for ambiguous inputs: one component at each of K fixed anchors, and one free one."""

import geoopt
import torch
from torch import Tensor, nn

from torch_ksd._tensors import check_finite
from torch_ksd.losses.heads.base import Head, refuse_items
from torch_ksd.losses.mixture_objective import MixtureObjective
from torch_ksd.losses.stencil import LabelOptions
from torch_ksd.manifolds.so import SO
from torch_ksd.mixtures.choice import component_space
from torch_ksd.mixtures.density import StudentMixture
from torch_ksd.mixtures.layout import Layout
from torch_ksd.mixtures.modes import ModeFinder, Modes


class MixtureHead(Head):
    """Predicts many modes, or rings, from one label an input and with no symmetry declared.

    >>> from torch_ksd import KSDLoss
    >>> criterion = KSDLoss(MixtureHead(128))
    >>> output = torch.zeros(8, criterion.out_features, requires_grad=True)
    >>> criterion(output, torch.eye(3).expand(8, 3, 3)).backward()
    >>> criterion.density(output).modes(5).points.shape
    torch.Size([8, 5, 3, 3])

    Evenly spread anchors split the space. The network gives a weight and a heavy-tailed component
    for each, which learns from the labels near its anchor. One more component is free of any
    anchor and learns from all labels, so it carries the prediction to poses that training never
    showed. `docs/ambiguity.md` has the method, and how to choose `components`.

    Args:
        components: The number K of anchors: at least five for each mode that an input may have.
        manifold: `SO(3)` by default, `SE(3, length_scale)`, `geoopt.Sphere()` for directions
            `(B, 3)`, or `Torus()` for one angle `(B, 1)`.
    """

    __jit_ignored_attributes__ = ["manifold"]
    manifold: geoopt.Manifold

    def __init__(self, components: int = 128, manifold: geoopt.Manifold | None = None) -> None:
        if isinstance(components, bool) or not isinstance(components, int) or components < 1:
            raise ValueError(f"components must be a whole number, at least 1; got {components!r}")
        manifold = SO(3) if manifold is None else manifold
        super().__init__(manifold)
        self.__dict__["manifold"] = manifold  # as a submodule it would break torch.jit.script
        self.components = components
        self.space = component_space(manifold)
        self.layout, self.finder = Layout(self.space, components), ModeFinder(self.space)
        self.out_features = self.layout.size

    def item_ndim(self, input: Tensor) -> int:
        return 1

    def prepare(self, input: Tensor) -> Tensor:
        if list(input.shape[1:]) != [self.layout.size]:
            refuse_items(input, f"{self.layout.size} numbers an item (criterion.out_features)")
        return input

    def point_shape(self, input: Tensor) -> list[int] | None:
        return self.space.point_shape

    @torch.jit.unused
    def density(self, input: Tensor) -> StudentMixture:
        batch = input.shape[:-1]
        check_finite(input, 1, "input")
        parts = self.layout.components(input.reshape(batch.numel(), input.shape[-1]))
        return StudentMixture(self.manifold, self.space, parts, batch)

    def mode(self, input: Tensor) -> Tensor | None:
        return self.modes(input, 1, 15.0).points[:, 0]

    def modes(self, input: Tensor, k: int, separation: float) -> Modes:
        found: Modes = self.finder(self.layout.components(input.detach()), k, separation)
        return Modes(self.space.points(found.points), found.masses, found.covariances)

    def covariance(self, input: Tensor, mode: Tensor) -> Tensor:
        """That of the whole mixture about `mode`, so it is large wherever there are other modes."""
        parts, x = self.layout.components(input.detach()), self.space.vectors(mode).unsqueeze(1)
        return self.finder.second_moment(x, parts.log_weights.exp().unsqueeze(1), parts)[:, 0]

    def guide(self, input: Tensor) -> Tensor:
        """The free component's centre, so that it learns a symmetric object as one head would."""
        return self.space.points(self.layout.read_first(input, 1)[0][:, 0])

    def invariant(self, input: Tensor, axis: Tensor) -> Tensor:
        return self.layout.with_axis(input, axis)

    def tempered(self, input: Tensor, temperature: float) -> Tensor | None:
        return self.layout.with_temperature(input, temperature)

    def tuned_objective(self, options: LabelOptions) -> nn.Module | None:
        return MixtureObjective(self.layout, options)

    def set_objective(self, options: LabelOptions) -> nn.Module | None:
        return MixtureObjective(self.layout, options)
