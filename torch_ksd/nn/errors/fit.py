"""`fit_errors`."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ksd._utils import full_precision, making_constants, require_tensors, spread_over
from torch_ksd.data.files.bop.symmetries import read_symmetries
from torch_ksd.distributions import Components, cast, component_space
from torch_ksd.geometry import SE, SO, SymmetryLike, SymmetryTable, killing_fields
from torch_ksd.nn.calibrate import fill
from torch_ksd.nn.errors.description import Description
from torch_ksd.nn.errors.model import ErrorModel, feature_rows
from torch_ksd.nn.errors.training import Folds, fitted_committee

_FOLDS, _BLOCKS = 5, 20  # without groups, so many runs of rows are dealt out to the folds
_FEWEST = 30  # pairs, which leave each fold's member 24 for its 30 parameters or more
_AXIS_BLUR = 0.1  # radians


def fit_errors(
    estimates: Tensor,
    truth: Tensor,
    features: Any = None,
    *,
    object_id: Tensor | None = None,
    groups: Any = None,
    symmetry: SymmetryLike = None,
) -> ErrorModel:
    """Learn how an estimator errs, so that each of its answers becomes a calibrated density.

    >>> truth, score = tk.SO(3).random(200, 3, 3), torch.rand(200)
    >>> estimates = tk.MatrixFisher((10 * 100**score)[:, None, None] * truth).sample()
    >>> model = tk.fit_errors(estimates, truth, score)
    >>> p = model.density(estimates[:2], torch.tensor([0.05, 0.95]))
    >>> (p.probability_within(5, estimates[:2]) > 0.5).tolist()
    [False, True]

    It learns flips in the object's frame, depth errors along the camera's ray, and how the features
    change them. Its size, its stopping point and its calibration are all chosen on held-out groups.
    The same data give the same model. `docs/estimators.md` has the method.

    Args:
        estimates: Rotations `(n, 3, 3)` or poses `(n, 4, 4)`, from the object's frame to the
            camera's, or from a body's to the world's. At least 30, and a million are no trouble.
        truth: Their true values. `match_poses` pairs the rows of two files.
        features: Numbers `(n, m)` or `(n,)` that may tell a good estimate from a bad one, such as
            its score or its count of inliers, in any units. Useless ones do no harm.
        object_id: Integers `(n,)`, if there are several objects.
        groups: A label `(n,)` for each pair. Those that share one, such as the frames of a video,
            are held out together. By default the rows are cut into 20 runs, in their order.
        symmetry: As for `KSDLoss`.
    """
    require_tensors(estimates=estimates, truth=truth, object_id=object_id)
    if estimates.shape != truth.shape or estimates.shape[1:] not in ((3, 3), (4, 4)):
        raise ValueError(
            "estimates and truth must both be rotations (n, 3, 3) or poses (n, 4, 4), got "
            f"{list(estimates.shape)} and {list(truth.shape)}"
        )
    if (count := len(truth)) < _FEWEST:
        raise ValueError(f"fitting needs at least {_FEWEST} pairs, got {count}")
    if object_id is not None and (object_id.is_floating_point() or object_id.shape != (count,)):
        raise ValueError(f"object_id must hold {count} integers, got {list(object_id.shape)}")
    if isinstance(symmetry, str | Path) and not str(symmetry).isalnum():
        symmetry = read_symmetries(symmetry)
    manifold, device = SE(3) if truth.shape[-1] == 4 else SO(3), estimates.device
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        making_constants(),
        full_precision(torch.device("cpu")),
    ):
        fields, space, table = (
            killing_fields(manifold),
            component_space(manifold),
            SymmetryTable(symmetry),
        )
        named = {"estimates": estimates, "truth": truth}
        x, y = (fields.checked(v.cpu().double().as_subclass(Tensor), k) for k, v in named.items())
        ids, values = (
            None if object_id is None else object_id.cpu().long(),
            feature_rows(features, x.shape[:1], x),
        )
        own_ids = ids if table.per_item else None
        nearest = _nearest_copies(x, y, table, own_ids)
        description = Description.of(x, nearest, values, ids)
        errors = space.vectors(description.errors(x, nearest)).float()
        inputs = description.inputs(x, values, ids).float()
        data = Folds(inputs, errors, _folds(groups, count), len(description.objects))
        model = ErrorModel(description, fitted_committee(space, data), symmetry)

        # Each pair is judged by the member that never saw it.
        rows, real = data.judges[data.counted], data.counted.flatten()
        parts = Components._make(part[real] for part in model.committee(inputs[data.judges]))
        p = model.placed(x[rows], cast(parts, x.dtype))
        labels, own_ids = y[rows, None], None if own_ids is None else own_ids[rows]
        fill(model.calibration, p, labels, labels.new_ones(len(rows), 1), table, own_ids)
        model.log_likelihood = float(
            p.tempered(model.calibration.temperature).log_prob(nearest[rows]).mean()
        )
        _warn_if_inverted(x, y)
    return model.to(device)


def _nearest_copies(x: Tensor, y: Tensor, table: SymmetryTable, ids: Tensor | None) -> Tensor:
    """About a continuous axis the errors would then be exactly zero, so they are blurred."""
    rows = table.rows(y, ids)
    nearest = table.nearest(y[:, None], x, rows)
    if table.has_axis:
        angles = torch.randn(len(y), 1, 1, 1, generator=torch.Generator().manual_seed(0))
        nearest = table.turned(nearest, _AXIS_BLUR * angles.to(y), rows)
    return nearest[:, 0]


def _folds(groups: Any, count: int) -> Tensor:
    """Each pair's fold. From the largest group down, each goes to the fold that has least."""
    if groups is None:
        groups = np.arange(count) * _BLOCKS // count
    groups = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups)
    if groups.shape != (count,):
        raise ValueError(
            f"groups must hold a label for each of {count} pairs: {list(groups.shape)}"
        )
    _, members, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    if count - sizes.max() < _FEWEST // 2:
        raise ValueError(
            "one group holds nearly all the pairs, so none can be held out: leave out groups="
        )
    loads, folds = [0] * min(_FOLDS, len(sizes)), np.zeros_like(sizes)
    for group in np.argsort(-sizes, kind="stable").tolist():
        folds[group] = lightest = loads.index(min(loads))
        loads[lightest] += int(sizes[group])
    return torch.from_numpy(folds[members])


def _warn_if_inverted(x: Tensor, y: Tensor) -> None:
    x, y = (spread_over(each[:, :3, :3], 2000) for each in (x, y))
    plain, inverted = ((each - y).flatten(1).norm(dim=1).median() for each in (x, x.mT))
    if 3 * inverted < plain:
        warnings.warn(
            "the inverses of the estimates are far nearer to the truth, so one of the two probably "
            "goes from the camera to the object, and the other back",
            stacklevel=3,
        )
