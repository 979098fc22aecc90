"""Several small mixtures of errors, one for each fold of the data, fitted side by side."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, silu

from torch_ksd._utils import identity_like, log_sum
from torch_ksd.distributions import Components, ComponentSpace


class Committee(nn.Module):
    """F members, each a mixture of K components and a network that adjusts it to an item.

    The network adds to each component's log-weight and to the logarithm of its precision along each
    axis, and moves its centre. It starts at zero, so until it has learnt the features do nothing.

    Args:
        space: The kind of component.
        shape: F, K, the number of inputs, and the width of the hidden layer.
    """

    anchors: Tensor
    df: Tensor
    reach: Tensor
    free: Tensor

    def __init__(self, space: ComponentSpace, shape: list[int]) -> None:
        super().__init__()
        (members, count, inputs, hidden), f = shape, space.dimension
        self.space, self.shape = space, shape
        self.register_buffer("anchors", torch.zeros(members, count, f + 1))
        self.register_buffer("df", torch.full((members, count), 3.0))
        self.register_buffer("reach", torch.ones(members, count, f))
        # A root's rotation and translation blocks are lower triangular, and their coupling is full.
        free = torch.ones(f, f).tril(-1)
        free[3:, :3], free[:3, 3:] = 0, 1
        self.register_buffer("free", free)
        self.base = nn.Parameter(torch.zeros(members, 1, count, 1 + 2 * f))
        self.shear = nn.Parameter(torch.zeros(members, count, f, f))
        self.first = nn.Parameter(torch.zeros(members, inputs + 1, hidden))
        self.last = nn.Parameter(torch.zeros(members, hidden, count * (3 + 2 * f)))

    def forward(self, inputs: Tensor | None) -> Components:
        """Each member's mixtures `(F n, K)`, for its `inputs` `(F, n, m)`; or its base one."""
        f = self.space.dimension
        raw: Tensor = self.base
        if inputs is not None:
            hidden = silu(pad(inputs, [0, 1], value=1.0) @ self.first)
            own, shared = (
                (hidden @ self.last).unflatten(2, [-1, 3 + 2 * f]).split([1 + 2 * f, 2], 3)
            )
            # Overall sizes take fewer labels to learn than shapes and centres do, so they go
            # faster.
            sizes = shared.repeat_interleave(3, 3)[..., :f]
            raw = raw + torch.cat(
                [own[..., :1], sizes + 0.3 * own[..., 1 : 1 + f], 0.3 * own[..., 1 + f :]], 3
            )
        logits, sizes, shifts = raw.split([1, f, f], 3)
        reach = self.reach.unsqueeze(1)
        centres = self.space.stepped(self.anchors.unsqueeze(1), shifts * reach)
        shapes = (identity_like(self.shear) + self.shear * self.free).unsqueeze(1)
        # Within a factor of e⁸ of the start either way, and no sharper than float32's rounding.
        diagonal = ((8 * (sizes / 8).tanh()).exp() / reach).clamp_max(1e5)
        roots = shapes / reach.unsqueeze(4) * (diagonal * reach).unsqueeze(3)
        df = self.df.unsqueeze(1).expand_as(logits[..., 0])
        w, c, r, df = [x.flatten(0, 1) for x in [logits[..., 0].log_softmax(2), centres, roots, df]]
        return Components(w, c, r, df)

    def log_likelihoods(self, inputs: Tensor | None, x: Tensor) -> Tensor:
        """Those `(F, n)` of each member's own errors, as vectors `(F, n, D)`."""
        points = x if inputs is None else x.flatten(0, 1).unsqueeze(1)
        return log_sum(self.space.log_densities(self(inputs), points), 1).view(x.shape[:2])

    def pooled(self, inputs: Tensor) -> Components:
        """The mean of the members' mixtures `(n, F K)`, for `inputs` `(n, m)`."""
        members = self.shape[0]
        parts = self.forward(inputs.to(self.base.dtype).expand(members, -1, -1))
        w, c, r, df = [
            x.unflatten(0, [members, inputs.shape[0]]).transpose(0, 1).flatten(1, 2)
            for x in [parts[0], parts[1], parts[2], parts[3]]
        ]
        return Components(w - math.log(members), c, r, df)
