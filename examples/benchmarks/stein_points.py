"""Thinning, weights and particles beside independent draws, and beside `stein-thinning`.

python examples/benchmarks/stein_points.py [--parts ...] [--quick]

The part `speed` needs the extra `benchmarks`.
"""

from importlib.util import find_spec

import torch
from reporting import diag, in_turns, run_parts, seconds, table
from torch import Tensor

import torch_ksd as tk


def targets() -> dict[str, tuple[tk.Density, tk.Density]]:
    """Each density, and that of the start: half as concentrated, with even weights on the modes."""
    eye, flip = diag(1, 1, 1), diag(1, -1, -1)

    def two_modes(scale: float, first: float) -> tk.Density:
        parts = [tk.MatrixFisher(scale * 20 * eye), tk.MatrixFisher(scale * 40 * flip)]
        return tk.Mixture(parts, torch.tensor([first, 1 - first]).double())

    def pose(scale: float) -> tk.Density:
        shift = tk.Gaussian(500 * eye[2], diag(25, 25, 400) / scale)
        return tk.RotationTranslation(tk.MatrixFisher(scale * 50 * eye), shift)

    frame = torch.eye(4, 2).double()
    makers = {
        "SO(3), F = 5 I": lambda s: tk.MatrixFisher(s * 5 * eye),
        "SO(3), F = diag(25, 5, 1)": lambda s: tk.MatrixFisher(s * diag(25, 5, 1)),
        "SE(3), in millimetres": pose,
        "Sphere, κ = 10": lambda s: tk.VonMisesFisher(s * 10 * eye[2]),
        "Stiefel(4, 2)": lambda s: tk.MatrixFisher(s * 10 * frame),
        "SO(3), modes of 0.8 and 0.2": lambda s: two_modes(s, 0.8 if s == 1 else 0.5),
    }
    return {name: (make(1), make(0.5)) for name, make in makers.items()}


def errors(p: tk.Density, wide: tk.Density, repeats: int) -> list[Tensor]:
    """Over that of 64 independent draws, for the means of a point's entries and their squares."""
    many = p.sample(200_000 if repeats > 1 else 1000).flatten(1)
    varies = many.std(0) > 0
    centre = many.mean(0) * (many.abs().amax(0) > 2)  # a translation's is taken about its mean

    def features(x: Tensor) -> Tensor:
        entries = (x - centre)[..., varies]
        return torch.cat([entries, entries.square()], -1)

    spread, truth = torch.std_mean(features(many), 0)

    def error(x: Tensor, weights: Tensor) -> Tensor:
        found = (weights.unsqueeze(-1) * features(x.flatten(2))).sum(1)
        return 8 * ((found - truth) / spread).square().mean().sqrt()

    start, pool = wide.sample((repeats, 64)), wide.sample((repeats, 1500 if repeats > 1 else 100))
    even = torch.full((repeats, 64), 1 / 64)
    thinned = pool[torch.arange(repeats).unsqueeze(1), tk.stein_thin(p, pool, 64)]
    particles = tk.stein_points(p, 64, start)
    return [
        error(start, even),
        error(start, tk.stein_weights(p, start)),
        error(thinned, even),
        error(thinned, tk.stein_weights(p, thinned)),
        error(*particles[:2]),
        particles.converged.double().mean(),
    ]


def accuracy(quick: bool) -> None:
    row = table(
        "Density",
        "The start",
        "Weighted",
        "Thinned",
        "Thinned and weighted",
        "Particles",
        "Converged",
    )
    for name, pair in [*targets().items()][: 1 if quick else None]:
        row(name, *errors(*pair, 1 if quick else 8))


def speed(quick: bool) -> None:
    if quick or find_spec("stein_thinning") is None:
        return
    from stein_thinning.thinning import thin

    row = table(
        "Dimensions", "Points", "Seconds", "The package's", "Same picks", "Defaults, seconds"
    )
    for d, n in ((3, 10_000), (3, 100_000), (20, 100_000)):
        p, x = (
            tk.Gaussian(torch.zeros(d).double(), torch.eye(d).double()),
            torch.randn(n, d).double(),
        )
        calls = [
            lambda p=p, x=x: tk.stein_thin(p, x, 64, tk.IMQKernel(), correct_modes=False).tolist(),
            lambda x=x: thin(x.numpy(), -x.numpy(), 64, standardize=False).tolist(),
            lambda p=p, x=x: tk.stein_thin(p, x, 64),
        ]
        ours, theirs, defaults = in_turns(calls, 1)
        row(d, n, ours, theirs, calls[0]() == calls[1](), defaults)
    row, p = table("Points", "Seconds to weight them"), tk.MatrixFisher(diag(25, 5, 1))
    for n in (256, 2048):
        row(n, seconds(tk.stein_weights, p, p.tempered(2.0).sample(n)))


if __name__ == "__main__":
    run_parts(__doc__, [accuracy, speed])
