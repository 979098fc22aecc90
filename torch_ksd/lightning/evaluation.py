"""Which metrics `PoseModule` logs, and what each is measured against."""

import math
from itertools import islice
from typing import Any, cast

import geoopt
from torch import Tensor
from torchmetrics import MeanMetric, Metric, MetricCollection

from torch_ksd import metrics
from torch_ksd._utils import pad_right
from torch_ksd.distributions import Density, MatrixFisher, orientation_labels
from torch_ksd.geometry import SO, Torus
from torch_ksd.lightning.bop import BOPDataModule
from torch_ksd.metrics.base import KeepsPrecision, Update
from torch_ksd.metrics.surface import Meshes, Models
from torch_ksd.nn.loss import KSDLoss

Named = dict[str, Metric | MetricCollection]


class MeanLoss(KeepsPrecision, MeanMetric):
    pass


def label_metrics(loss: KSDLoss, prefix: str) -> MetricCollection:
    """Those that apply to the loss's head, given one label an item."""
    symmetry, space = loss.symmetry, loss.head.fields.space
    ambiguous, single = loss.head.several_modes, not loss.on_sets
    has_angle = space == "SE(3)" or isinstance(loss.manifold, SO | geoopt.Sphere | Torus)
    has_angle = has_angle and (symmetry is None or space in ("SO(3)", "SE(3)"))
    found: Named = {}
    if has_angle and single:
        found["mean_error"] = metrics.MeanAngularError(symmetry)
        found["median_error"] = metrics.MedianAngularError(symmetry)
        found["accuracy_15"] = metrics.AngularAccuracy(15, symmetry=symmetry)
        found["accuracy_30"] = metrics.AngularAccuracy(30, symmetry=symmetry)
    if single and (symmetry is None or has_angle):
        found["coverage_90"] = metrics.Coverage(0.9, symmetry=symmetry)
        found["log_likelihood"] = metrics.LogLikelihood(symmetry=symmetry)
    if space == "SE(3)" and single:
        found["mean_translation_error"] = metrics.MeanTranslationError(symmetry)
        found["median_translation_error"] = metrics.MedianTranslationError(symmetry)
        found["translation_coverage_90"] = metrics.TranslationCoverage(0.9, symmetry=symmetry)
    if ambiguous:
        found["top5_accuracy_15"] = metrics.TopKAccuracy(5, 15, symmetry=symmetry)
    if ambiguous and single:
        found["components_in_use"] = metrics.ComponentsInUse()
    return MetricCollection(found, prefix=prefix, compute_groups=False)


def set_metrics(loss: KSDLoss, prefix: str) -> MetricCollection:
    """Those that need all the equivalent labels of an item."""
    found: Named = {}
    if loss.head.several_modes or loss.head.fields.space in ("SO(3)", "SE(3)"):
        found["spread"] = metrics.Spread(loss.symmetry)
        if loss.symmetry is None:  # or else the head is only asked for one copy
            found["recall"] = metrics.Recall()
    return MetricCollection(found, prefix=prefix, compute_groups=False)


def surface_metrics(loss: KSDLoss, meshes: Meshes | None, prefix: str) -> MetricCollection:
    """Those that need the objects' meshes."""
    found: Named = {}
    if meshes is not None:
        if loss.head.fields.space != "SE(3)" or loss.on_sets:
            raise ValueError("meshes are for a loss on SE(3), with one label an item")
        models: Any = Models(meshes)
        found["add_accuracy"] = metrics.ADDAccuracy(models, symmetry=loss.symmetry)
        found["mssd_recall"] = metrics.MSSDRecall(models, loss.symmetry)
        found["mspd_recall"] = metrics.MSPDRecall(models, loss.symmetry)
    return MetricCollection(found, prefix=prefix, compute_groups=False)


def update_surface_metrics(
    collection: MetricCollection, update: Update, loader: Any, place: int
) -> dict[str, Metric]:
    """Update them in the camera's frame. MSPD needs the cameras, which only a BOP data set has."""
    poses, target, weight, object_id = update
    owner, cameras = getattr(getattr(loader, "dataset", None), "owner", None), {}
    if isinstance(owner, BOPDataModule):
        rows = loader.dataset.rows[next(islice(loader.batch_sampler, place, None))]
        crops = owner.crops.take(rows)
        poses, target = crops.to_camera(cast(Tensor, poses)), crops.to_camera(target)
        cameras = {"K": crops.K, "width": owner.widths(rows)}
    found = {}
    for name, metric in collection.items(copy_state=False):
        if cameras or not isinstance(metric, metrics.MSPDRecall):
            more = cameras if isinstance(metric, metrics.MSPDRecall) else {}
            metric.update(poses, target, weight, object_id, **more)
            found[name] = metric
    return found


def _is_cheap(metric: Metric, density: Density) -> bool:
    """Whether a metric applies to this density, and needs no Markov chains for it."""
    if isinstance(metric, metrics.TranslationCoverage):
        return density.sampled_exactly
    if isinstance(metric, metrics.ComponentsInUse):
        return hasattr(density, "components_in_use")
    p = density.orientation_part
    if isinstance(metric, metrics.LogLikelihood):
        return p.exactly_normalised or (isinstance(p, MatrixFisher) and p.sampled_exactly)
    return p.sampled_exactly or not isinstance(metric, metrics.Coverage)


def update_metrics(
    collection: MetricCollection, update: Update, equivalents: Tensor | None
) -> dict[str, Metric]:
    """Update those metrics that suit the predicted density, and give them by name.

    With `equivalents`, errors are to the nearest of them, while densities are still judged at the
    one label.
    """
    density, target, weight, object_id = cast(tuple[Density, Tensor, Any, Any], update)
    nearest = target if equivalents is None else _nearest(density, equivalents)
    found = {k: m for k, m in collection.items(copy_state=False) if _is_cheap(m, density)}
    for metric in found.values():
        labels = target if isinstance(metric, metrics.Coverage | metrics.LogLikelihood) else nearest
        if equivalents is not None and isinstance(metric, metrics.TopKAccuracy):
            labels = equivalents
        metric.update(density, labels, weight, object_id)
    return found


def _nearest(density: Density, equivalents: Tensor) -> Tensor:
    """Each item's equivalent `(B, m, *point)` whose orientation is nearest to the prediction's."""
    p, axis = density.orientation_part, len(density.batch_shape)
    labels = p.fields.embed(orientation_labels(p, equivalents, False))
    mode = p.fields.embed(p.mode).unsqueeze(-2)
    gaps = (labels - mode).norm(dim=-1)
    gaps = gaps.minimum((labels + mode).norm(dim=-1)) if p.axial else gaps
    best = pad_right(gaps.nan_to_num(math.inf).argmin(-1), equivalents.dim())
    return equivalents.take_along_dim(best, axis).squeeze(axis)
