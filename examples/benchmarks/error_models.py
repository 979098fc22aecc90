"""`tk.fit_errors` on real estimators, judged on held-out groups over five folds.

MegaPose's poses on Linemod-Occluded are split by runs of images, the closed-form orientation from
BROAD's accelerometer and magnetometer by trial, and ORB-SLAM's steps on KITTI 00 by runs of frames.
"""

import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from reporting import run_parts, span, table
from scipy.spatial.transform import Rotation
from scipy.stats import mannwhitneyu, multivariate_t
from torch import Tensor

import torch_ksd as tk
from torch_ksd.metrics import angular_error

GROSS = 30.0  # degrees


class Pairs(NamedTuple):
    estimates: Tensor
    truth: Tensor
    features: Tensor
    groups: Tensor
    object_id: Tensor | None = None

    def take(self, rows: Tensor) -> "Pairs":
        return Pairs._make(None if column is None else column[rows] for column in self)

    def folds(self, count: int) -> Iterator[tuple["Pairs", "Pairs"]]:
        return (
            (self.take(self.groups % 5 != k), self.take(self.groups % 5 == k)) for k in range(count)
        )

    def fitted(self) -> tk.ErrorModel:
        return tk.fit_errors(*self[:3], object_id=self.object_id, groups=self.groups)


def auc(scores: Tensor, positive: Tensor) -> float:
    return mannwhitneyu(scores[positive], scores[~positive]).statistic / int(
        positive.sum() * (~positive).sum()
    )


def one_density(train: Pairs, test: Pairs) -> Tensor:
    """The test log-likelihoods of one Student density of the errors, fitted by maximum likelihood.

    Its rotation and its translation are independent, and each has a full scale matrix and its own
    ν.
    """
    errors = [pairs.estimates.inverse() @ pairs.truth for pairs in (train, test)]
    vectors = [torch.tensor(Rotation.from_matrix(x[:, :3, :3]).as_rotvec()) for x in errors]
    total = 0
    for fitted, judged in [vectors, [x[:, :3, 3:].flatten(1) for x in errors]][
        : errors[0].shape[1] - 2
    ]:
        best = -math.inf
        for df in (1, 1.5, 2, 3, 4, 6, 10, 30):
            mean, scale = fitted.median(0).values, fitted.T.cov()
            for _ in range(60):  # EM
                weights = (df + 3) / (
                    df + ((fitted - mean) @ scale.inverse() * (fitted - mean)).sum(1)
                )
                mean = weights @ fitted / weights.sum()
                scale = (weights * (fitted - mean).T) @ (fitted - mean) / weights.sum()
            density = multivariate_t(mean, scale, df)
            if (value := density.logpdf(fitted).mean()) > best:
                best, chosen = value, density
        values = torch.tensor(chosen.logpdf(judged))
        if judged is vectors[1]:  # from rotation vectors to SO(3), whose volume is 1
            inside = np.mean(np.linalg.norm(chosen.rvs(9999, 0), axis=1) < math.pi)
            values += (
                math.log(8 * math.pi**2 / inside)
                - 2 * torch.sinc(judged.norm(dim=1) / (2 * math.pi)).log()
            )
        total = total + values
    return total


def likelihoods(name: str, pairs: Pairs, folds: int, row: Callable) -> None:
    noise, found = pairs._replace(features=torch.randn(len(pairs.truth), 8)), []
    for (train, test), (noisy, unseen) in zip(pairs.folds(folds), noise.folds(folds), strict=True):
        values = [one_density(train, test)]
        for own, held in ((train, test), (noisy, unseen)):
            p = own.fitted().density(held.estimates, held.features, held.object_id)
            values.append(p.log_prob(held.truth))
        found.append(torch.stack(values))
    means, gains = torch.cat(found, 1).mean(1), [(x[1:] - x[0]).mean(1) for x in found]
    row(name, len(pairs.truth), *(f"{x:.2f}" for x in means), *map(span, zip(*gains, strict=True)))


HEADER = [
    "Errors",
    "Pairs",
    "One density",
    "With features",
    "With noise for features",
    "Gain in a fold: features",
    "noise",
]


def simulated(quick: bool) -> None:
    """A score sets the spread, and the chance of a half turn."""
    row = table("Pairs", "Seconds to fit", "Nats below the true density", "90% regions cover, %")

    def drawn(count: int) -> tuple[Tensor, Tensor, Tensor, tk.Density]:
        estimates, score = tk.SO(3).random(count, 3, 3), torch.rand(count)
        F, flips = (30 * 30**score)[:, None, None] * estimates, 0.4 * (1 - score)
        parts = [tk.MatrixFisher(F), tk.MatrixFisher(F * torch.tensor([-1, -1, 1]))]
        p = tk.Mixture(parts, torch.stack([1 - flips, flips], 1))
        return estimates, p.sample(), score, p

    estimates, truth, score, p = drawn(100 if quick else 4000)
    for count in (40,) if quick else (100, 1000, 10_000, 1_000_000):
        pairs, start = drawn(count)[:3], time.process_time()
        model = tk.fit_errors(*pairs)
        seconds = time.process_time() - start
        gap = (p.log_prob(truth) - model.density(estimates, score).log_prob(truth)).mean()
        row(
            f"{count:,}",
            seconds,
            gap,
            100 * model.region(estimates, score).contains(truth).float().mean(),
        )


def megapose(quick: bool, data: Path) -> None:
    found = tk.match_poses(next((data / "bop_lmo").glob("*.csv")), data / "bop_lmo/scene_gt.json")
    blocks = found.ids[:, 1].unique(return_inverse=True)[1] // 10
    row = table(
        "Fitted to",
        "AUC",
        "of the score",
        "Gross errors, %: predicted",
        "seen",
        "90% regions cover, %",
        "in a fold",
        "Median size, °",
        "Conformal radius, °",
        "Seconds",
    )
    for name, size in (("rotations", 3), ("poses", 4)):
        pairs = Pairs(
            found.estimates[:, :size, :size],
            found.truth[:, :size, :size],
            found.scores,
            blocks,
            found.ids[:, 2],
        )
        columns, seconds, shifts = [], [], []
        for train, test in pairs.folds(1 if quick else 5):
            start, model = time.process_time(), train.fitted()
            seconds.append(time.process_time() - start)
            given = test.estimates, test.features, test.object_id
            p, region = model.density(*given), model.region(*given)
            radius = angular_error(*train[:2]).quantile(0.9).expand(len(test.truth))
            risk = 1 - p.probability_within(GROSS, test.estimates, draws=1024)
            gross = angular_error(*test[:2]) > GROSS
            columns.append(
                torch.stack(
                    [risk, test.features, gross, region.contains(test.truth), region.size, radius]
                )
            )
            if size == 4:
                shifts.append(_translations(p, train, test))
        risk, score, gross, covered, sizes, radius = torch.cat(columns, 1)
        shares = [100 * x.mean() for x in (risk, gross, covered)]
        each = span(100 * x[3].mean() for x in columns)
        row(
            name,
            auc(risk, gross > 0),
            auc(-score, gross > 0),
            *shares,
            each,
            sizes.median(),
            radius.mean(),
            span(seconds),
        )
    risk, score, gross, covered, sizes, radius = torch.cat(shifts, 1)
    row = table(
        "Translation",
        "AUC",
        "of the score",
        "Over 100 mm, %: predicted",
        "seen",
        "90% balls cover, %",
        "Median radius, mm",
        "Conformal radius, mm",
    )
    shares = [100 * x.mean() for x in (risk, gross, covered)]
    row(
        "poses",
        auc(risk, gross > 0),
        auc(-score, gross > 0),
        *shares,
        sizes.median(),
        radius.mean(),
    )


def _translations(p: tk.Density, train: Pairs, test: Pairs) -> Tensor:
    """The same for the position alone, with each estimate's ball that holds 90% of its draws."""
    drawn = (p.sample(1024) - test.estimates[:, None])[..., :3, 3].norm(dim=-1)
    seen, known = ((pairs.truth - pairs.estimates)[:, :3, 3].norm(dim=1) for pairs in (test, train))
    radii, plain = drawn.quantile(0.9, 1), known.quantile(0.9).expand_as(seen)
    return torch.stack(
        [(drawn > 100).double().mean(1), test.features, seen > 100, seen <= radii, radii, plain]
    )


def recordings(quick: bool, data: Path) -> None:
    row, columns, step = table(*HEADER), [], 100 if quick else 1
    for trial, path in enumerate(sorted((data / "broad_imu").glob("*.csv"))):
        x, truth, weight = (each[::step].double() for each in tk.data.read_imu(path))
        up, field, rate = x[weight > 0, 3:6], x[weight > 0, 9:12], x[weight > 0, 12:]
        east = torch.linalg.cross(field, up)
        estimates = torch.nn.functional.normalize(
            torch.stack([east, torch.linalg.cross(up, east), up], 1), dim=2
        )
        lengths = [each.norm(dim=1) for each in (up, field, rate)]
        features = torch.stack([*lengths, torch.cosine_similarity(up, field)], 1)
        columns.append(
            (estimates, tk.SO(3).projx(truth[weight > 0]), features, torch.full((len(up),), trial))
        )
    likelihoods("BROAD", Pairs(*map(torch.cat, zip(*columns, strict=True))), 1 if quick else 5, row)

    found = tk.match_poses(
        data / "kitti/KITTI_00_ORB.txt", data / "kitti/KITTI_00_gt.txt", relative=True
    )
    x, truth = found.estimates[::step], found.truth[::step]
    turns = torch.tensor(Rotation.from_matrix(x[:, :3, :3]).magnitude())
    pairs = Pairs(
        x,
        truth,
        torch.stack([turns, x[:, :3, 3].norm(dim=1)], 1),
        torch.arange(len(x)) * 20 // len(x),
    )
    likelihoods("KITTI", pairs, 1 if quick else 5, row)


if __name__ == "__main__":
    run_parts(__doc__, [simulated], [megapose, recordings])
