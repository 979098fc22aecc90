"""`torch-ksd errors`: learn an estimator's errors from two files, and judge its new estimates."""

import argparse
import json
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ksd import ErrorModel, fit_errors
from torch_ksd._utils import written_whole
from torch_ksd.cli.analyze.command import comparison_of
from torch_ksd.cli.analyze.inputs import Input, read_inputs
from torch_ksd.data.comparison.matches import matches_of
from torch_ksd.data.comparison.matching import identifiers
from torch_ksd.data.files.side_columns import SideColumns
from torch_ksd.data.files.tables.cells import number

_BLOCKS = 20  # runs of images that are held out together, as neighbouring ones err alike
_LEAST_MASS = 0.02  # of an alternative that is worth listing


def _features(file: Input, names: list[str]) -> Tensor | None:
    """The named columns at every row. A BOP table's score is always taken."""
    found = file.found
    columns = [] if found.scores is None else [found.scores.double()]
    side = SideColumns(file.path, found, key=file.options.get("key")) if names else None
    for name in (name for name in names if not (name == "score" and found.scores is not None)):
        values = [number(str(cell)) for cell in side[name]]  # type: ignore[index]
        columns.append(
            torch.tensor([np.nan if v is None else v for v in values], dtype=torch.float64)
        )
    if columns and not (finite := torch.stack(columns).isfinite().all(0)).all():
        raise ValueError(
            f"{file.path}, {found.counted_as} {found.lines[~finite][0]}: a feature is no number"
        )
    return torch.stack(columns, 1) if columns else None


def _groups(file: Input, rows: Tensor, ids: Tensor | None, name: str | None) -> Any:
    if name is not None:
        return SideColumns(file.path, file.found, key=file.options.get("key"))[name][rows.numpy()]
    if ids is None:
        return None
    images = ids[:, :2].unique(dim=0, return_inverse=True)[1]
    return images * _BLOCKS // (images.max() + 1)


def _row_names(file: Input) -> dict[str, list[Any]]:
    """The columns that say which estimate a row is: its place in the file, and any ids or names."""
    found = file.found
    side = SideColumns(file.path, found, key=file.options.get("key"))
    names = identifiers(side).values() if found.ids is None else ("scene_id", "im_id", "obj_id")
    return {name: side[name].tolist() for name in names} | {found.counted_as: found.lines.tolist()}


def _judged(
    model: ErrorModel,
    x: Tensor,
    features: Tensor | None,
    ids: Tensor | None,
    options: argparse.Namespace,
) -> list[dict[str, Any]]:
    symmetry = model.symmetries.symmetry
    p, own = model.density(x, features, ids), ids if model.symmetries.per_item else None
    chances = p.probability_within(options.degrees, x, options.distance, symmetry, own)
    return [
        {
            "probability": round(chance, 4),
            "covariance": covariances[0].tolist(),
            "alternatives": [
                {
                    "mass": round(float(mass), 4),
                    "pose": pose.tolist(),
                    "covariance": covariance.tolist(),
                }
                for rank, (pose, mass, covariance) in enumerate(
                    zip(poses, masses, covariances, strict=True)
                )
                if rank == 0 or mass >= _LEAST_MASS
            ],
        }
        for chance, poses, masses, covariances in zip(
            chances.tolist(), *model(x, features, ids), strict=True
        )
    ]


def run_errors(options: argparse.Namespace) -> None:
    given = [path.resolve() for path in (options.file, options.against, options.new) if path]
    if any(path and path.resolve() in given for path in (options.out, options.save)):
        raise ValueError("--out and --save would overwrite an input")
    files, notes = read_inputs(options)
    comparison = comparison_of(files, options)
    if options.new and (comparison.of_motions or options.align):
        raise ValueError(
            "--new takes poses in the truth's frame, so leave out --align, or pass --no-relative"
        )
    pairs = matches_of(comparison)
    features = _features(files[0], options.features)
    ids = None if pairs.ids is None else pairs.ids[:, 2]
    model = fit_errors(
        pairs.estimates,
        pairs.truth,
        None if features is None else features[pairs.rows],
        object_id=ids,
        groups=_groups(files[0], pairs.rows, pairs.ids, options.groups),
        symmetry=comparison.symmetry,
    )
    score = f"Held-out log-likelihood: {model.log_likelihood:.2f} (useful features raise it)"
    print(*notes, *pairs.notes, score, sep="\n")
    if options.save:
        model.save(options.save)
        print(f"Wrote {options.save}")
    file, x, rows = files[0], pairs.estimates, pairs.rows
    if options.new:
        alone = argparse.Namespace(
            **vars(options) | {"file": options.new, "against": None, "where": None}
        )
        (file,), notes = read_inputs(alone)
        x, rows = comparison.converted(file.found), torch.arange(len(file.found.points))
        features, ids = (
            _features(file, options.features),
            None if file.found.ids is None else file.found.ids[:, 2],
        )
    entries = []
    for block in torch.arange(len(x)).split(256):
        own = None if features is None else features[rows[block]]
        entries += _judged(model, x[block], own, None if ids is None else ids[block], options)
    names = _row_names(file)
    entries = [
        {name: column[row] for name, column in names.items()} | entry
        for row, entry in zip(rows.tolist(), entries, strict=True)
    ]
    tolerance = {"degrees": options.degrees, "distance": options.distance}
    with written_whole(options.out) as draft:
        lines = ",\n".join(map(json.dumps, entries))
        draft.write_text(
            f'{{"tolerance": {json.dumps(tolerance)}, "estimates": [\n{lines}\n]}}\n', "utf-8"
        )
    likely = sum(entry["probability"] > 0.9 for entry in entries)
    print(
        f"Wrote {options.out}: {likely:,} of {len(entries):,} estimates are within the "
        "tolerance with a probability above 0.9"
    )
