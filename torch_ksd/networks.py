"""Small backbones for the built-in tasks. Any module that maps inputs to raw outputs will do."""

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

__all__ = ["MLP", "ConvNet"]


class MLP(nn.Module):
    """Fully connected layers with ReLU, from `(B, in_features)` to `(B, out_features)`."""

    def __init__(
        self, in_features: int, hidden: Sequence[int] = (128, 128, 128), out_features: int = 9
    ) -> None:
        super().__init__()
        self.in_features, self.hidden, self.out_features = in_features, list(hidden), out_features
        widths = [in_features, *hidden]
        layers = [layer for a, b in pairwise(widths) for layer in (nn.Linear(a, b), nn.ReLU())]
        self.layers = nn.Sequential(*layers, nn.Linear(widths[-1], out_features))

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)


class ConvNet(nn.Module):
    """Two strided convolutions and an `MLP`, for images `(B, in_channels, size, size)`."""

    def __init__(
        self,
        size: int = 24,
        in_channels: int = 1,
        width: int = 16,
        hidden: Sequence[int] = (256, 128),
        out_features: int = 9,
    ) -> None:
        super().__init__()
        self.size, self.in_channels, self.width = size, in_channels, width
        self.hidden, self.out_features = list(hidden), out_features
        self.layers = nn.Sequential(
            nn.Conv2d(in_channels, width, 4, stride=2, padding=1),
            nn.ReLU(),
            nn.Conv2d(width, 2 * width, 4, stride=2, padding=1),
            nn.ReLU(),
            nn.Flatten(),
            MLP(2 * width * (size // 4) ** 2, hidden, out_features),
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)
