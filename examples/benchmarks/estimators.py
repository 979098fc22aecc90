"""The accuracy and coverage of the estimators."""

import math
from functools import partial
from pathlib import Path

import geoopt
import torch
from reporting import diag, in_parallel, run_parts, table
from torch import Tensor

import torch_ksd as tk
from torch_ksd.distributions.integrals.so3 import bingham_energies, log_scaled_normalizer
from torch_ksd.geometry.rotations.algebra import proper_svd

ITERATIVE = ("Riemannian", "Cayley", "Student", "Bivariate", "MatrixBingham", "MatrixFisherBingham")


def exact_mle(x: Tensor) -> Tensor:
    """The matrix Fisher MLE: Newton's method on the singular values, with the exact normaliser."""
    u, moments, v = proper_svd(x.mean(-3))
    sigma = torch.zeros_like(moments)
    for _ in range(50):
        sigma.requires_grad_()
        total = (sigma.sum(-1) + log_scaled_normalizer(bingham_energies(sigma))).sum()
        (mean,) = torch.autograd.grad(total, sigma, create_graph=True)
        rows = [torch.autograd.grad(m.sum(), sigma, retain_graph=True)[0] for m in mean.unbind(-1)]
        step = torch.linalg.solve(torch.stack(rows, -1), moments - mean).detach()
        sigma = sigma.detach() + step
        if step.abs().max() < 1e-7:
            return u * sigma.unsqueeze(-2) @ v.mT
    raise RuntimeError("Newton's method did not converge")


def efficiency(quick: bool) -> None:
    row = table("F", "MKSDE RMSE", "With τ = 1", "Exact MLE", "Default over MLE")
    for sigma in [(1, 1, 1), (5, 5, 5), (25, 5, 1)]:
        F = diag(*sigma)
        x = tk.MatrixFisher(F).sample((2 if quick else 500, 500))
        fits = [
            tk.mksde(tk.MatrixFisher, x, kernel=k).density.F for k in (None, tk.GaussianKernel())
        ]
        errors = [(G - F).square().sum((1, 2)).mean().sqrt().item() for G in [*fits, exact_mle(x)]]
        row(f"diag{sigma}", *errors, errors[0] / errors[2])


def families() -> dict[str, tk.Density]:
    eye, spd = torch.eye(4, dtype=torch.float64), geoopt.SymmetricPositiveDefinite()
    A, B, R, frame = diag(4, 1, -2), diag(1, 0.4), eye[:3, :3], eye[:3, :2]
    gaussian = tk.Gaussian(R[0], diag(1, 2, 0.5))
    cubic = tk.ExponentialFamily(geoopt.Sphere(), lambda x: x**3, point_shape=(3,))
    return {
        "MatrixFisher, SO(3)": tk.MatrixFisher(diag(8, 4, 1)),
        "MatrixFisher, Stiefel": tk.MatrixFisher(5 * frame @ B),
        "VonMisesFisher": tk.VonMisesFisher(5 * R[0]),
        "Bingham": tk.Bingham(A),
        "FisherBingham": tk.FisherBingham(A / 2, 2 * R[1]),
        "GrassmannBingham": tk.GrassmannBingham(A, 2),
        "VonMises": tk.VonMises(R[0, :2], B.diag() * 4),
        "Wishart": tk.Wishart(12, B),
        "Gaussian": gaussian,
        "RotationTranslation": tk.RotationTranslation(tk.MatrixFisher(5 * R), gaussian),
        "ExponentialFamily": cubic(A.diag() / 2),
        "RiemannianNormal, SO(3)": tk.RiemannianNormal(tk.SO(3), R, 0.5),
        "RiemannianNormal, sphere": tk.RiemannianNormal(geoopt.Sphere(), R[0], 0.5),
        "RiemannianNormal, Stiefel": tk.RiemannianNormal(geoopt.Stiefel(), frame, 0.4),
        "RiemannianNormal, Grassmann": tk.RiemannianNormal(tk.Grassmann(), frame, 0.3),
        "RiemannianNormal, SPD": tk.RiemannianNormal(spd, B, 0.4),
        "Cayley": tk.Cayley(R, 8.0),
        "StudentFisher": tk.StudentFisher(diag(8, 4, 1)),
        "BivariateVonMises": tk.BivariateVonMises(R[0, :2], B.diag() * 4, 1.5),
        "MatrixBingham": tk.MatrixBingham(A, B),
        "MatrixFisherBingham": tk.MatrixFisherBingham(2 * frame, A, B),
    }


def trials_of(name: str, trials: int, sizes: tuple[int, int]) -> tuple[str, ...]:
    """The error is that of the score on fresh draws, which no choice of parameters affects."""
    torch.manual_seed(0)
    p, rows = families()[name], []
    trials //= 3 if name.startswith(ITERATIVE) else 1
    fresh = p.sample((1, 300))

    def fitted(x: Tensor) -> tuple[tk.Fit, Tensor]:
        fit = tk.mksde(getattr(p, "family", type(p)), x, manifold=p.manifold, max_steps=30)
        gap = fit.density.score(fresh.expand(len(x), *fresh.shape[1:])) - p.score(fresh)
        return fit, gap.square().sum(-1).mean(-1)

    samples = p.sample((trials, sizes[1]))
    for x in samples.split(2):
        fit, error = fitted(x)
        rows.append(torch.stack([error, fit.confidence_level(p) <= 0.95, fit.converged], -1))
    large, covered, converged = torch.cat(rows).mean(0).tolist()
    small = torch.cat([fitted(x)[1] for x in samples[:, : sizes[0]].split(8)]).mean().item()
    power = math.log(large / small) / 2 / math.log(sizes[1] / sizes[0])
    return name, f"{covered:.1%}", f"{power:.2f}", f"{converged:.0%}"


def coverage(quick: bool) -> None:
    row = table("Family", "95% regions cover", "Power of n in the error", "Converged in 30 steps")
    study = partial(
        trials_of, trials=4 if quick else 1500, sizes=(100, 200) if quick else (250, 1000)
    )
    for cells in in_parallel(study, ["VonMisesFisher"] if quick else families(), quick):
        row(*cells)


def mixture(quick: bool) -> None:
    """Weights 0.3 and 0.7, concentrations 5 and 10, modes 0.9 rad apart, from a poor start."""
    row = table("Sample", "Lighter weight", "Mode errors (°)", "Steps")
    fields = tk.killing_fields(tk.SO(3))
    turns = torch.tensor([[0, 0, 0], [0.9, 0, 0], [0.5, 0, 1], [-1, 1, 0]], dtype=torch.float64)
    R = fields.flow(diag(1, 1, 1), 2**0.5 * turns)
    truth = tk.Mixture([tk.MatrixFisher(5 * R[0]), tk.MatrixFisher(10 * R[1])], [0.3, 0.7])
    poor = tk.Mixture([tk.MatrixFisher(R[2]), tk.MatrixFisher(R[3])], [0.8, 0.2])
    for sample in range(1 if quick else 5):
        x = truth.sample(2000)
        fit = tk.ksd_em(tk.MatrixFisher, x, initial=poor, max_steps=2 if quick else 500)
        modes = torch.stack([fit.components[k].mode for k in fit.weights.argsort()])
        errors = ", ".join(f"{e:.1f}" for e in tk.metrics.angular_error(modes, R[:2]))
        row(sample + 1, fit.weights.min().item(), errors, fit.steps)


def palaeomagnetism(quick: bool, data: Path) -> None:
    row = table("Sites", "Fit", "Declination", "Inclination", "κ")
    for group in ("normal", "reversed"):
        path = data / "palaeomagnetism/mcmurdo_sites.csv"
        x = tk.read_points(path, where={"group": group}).points
        fit, total = tk.mksde(tk.VonMisesFisher, x), x.sum(0)
        mode = fit.density.mode
        error = (mode @ fit.covariance @ mode).sqrt()
        for name, v, kappa in [
            (
                "Fisher's statistics",
                total / total.norm(),
                f"{(len(x) - 1) / (len(x) - total.norm()):.1f}",
            ),
            ("MKSDE", mode, f"{fit.density.concentration:.1f} ± {error:.1f}"),
        ]:
            angles = math.degrees(math.atan2(v[1], v[0])) % 360, math.degrees(math.asin(v[2]))
            row(f"{len(x)} {group}", name, *(f"{angle:.1f}°" for angle in angles), kappa)


if __name__ == "__main__":
    run_parts(__doc__, [efficiency, coverage, mixture], [palaeomagnetism])
