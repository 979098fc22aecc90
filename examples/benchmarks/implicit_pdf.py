"""An implicit density on SO(3), after Implicit-PDF (Murphy et al., 2021), as a peer.

A network scores a pair of an image's descriptor and a rotation. Training normalises it on random
rotations at each step, and evaluation on a fine, even grid.
"""

import math

import torch
from torch import Tensor, nn

import torch_ksd as tk
from torch_ksd.distributions.mixtures.rotations import Rotations


class ImplicitDensity(nn.Module):
    """Two layers of 256 units, the default of the authors' code, and their three frequencies.

    As there, the first layer takes descriptors and rotations apart, so that a batch shares its
    random rotations at no cost.
    """

    def __init__(self, descriptor: int, queries: int) -> None:
        super().__init__()
        self.queries = queries
        self.of_image, self.of_rotation = nn.Linear(descriptor, 256), nn.Linear(9 * 6, 256)
        self.score = nn.Sequential(
            nn.ReLU(inplace=True), nn.Linear(256, 256), nn.ReLU(inplace=True), nn.Linear(256, 1)
        )

    def _encode(self, rotations: Tensor) -> Tensor:
        phases = rotations.flatten(-2).unsqueeze(-1) * torch.tensor([1.0, 2.0, 4.0]) * math.pi
        return self.of_rotation(torch.cat([phases.sin(), phases.cos()], -1).flatten(-2))

    def _log_sums(self, images: Tensor, encoded: Tensor) -> Tensor:
        """Each image's log Σ exp over the rotations, in blocks that stay in the cache."""
        blocks = images.split(max(1, 2048 // len(encoded)))
        return torch.cat([self.score(x.unsqueeze(1) + encoded).logsumexp(1)[:, 0] for x in blocks])

    def forward(self, descriptors: Tensor, labels: Tensor) -> Tensor:
        """The negative log-likelihood, with the label counted among the random rotations."""
        images = self.of_image(descriptors)
        own = self.score(images + self._encode(labels))[:, 0]
        others = self._log_sums(images, self._encode(tk.SO(3).random(self.queries, 3, 3)))
        return (torch.logaddexp(own, others) - own).mean() - math.log(self.queries + 1)

    @torch.no_grad()
    def log_likelihood(self, descriptors: Tensor, labels: Tensor, grid: int) -> Tensor:
        """Each image's mean over its labels `(B, m, 3, 3)`, normalised on `grid` rotations."""
        images, space = self.of_image(descriptors), Rotations()
        rotations = space.points(space.anchors(grid)[0].float())
        sums = [self._log_sums(images, self._encode(block)) for block in rotations.split(2048)]
        own = self.score(images.unsqueeze(1) + self._encode(labels))[..., 0].mean(1)
        return own - torch.stack(sums).logsumexp(0) + math.log(grid)
