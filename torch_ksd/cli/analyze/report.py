"""A study as plain data, and as text."""

import math
import textwrap
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ksd.cli.analyze.accuracy import accuracy_lines
from torch_ksd.cli.analyze.directions import fisher_statistics, in_angles
from torch_ksd.cli.analyze.faults import distances, has_two_polarities
from torch_ksd.cli.analyze.study import LEVEL, Study
from torch_ksd.cli.analyze.verdict import verdict
from torch_ksd.data.files.validation import Points
from torch_ksd.distributions import Density, RotationTranslation, constructor_arguments
from torch_ksd.geometry import killing_fields, rotation_log

_EITHER = "lat, lon (or inc, dec)"  # which only the JSON holds, for the programs that read it
_QUANTILES = {"median": 0.5, "90%": 0.9, "99%": 0.99}


def _spread(study: Study) -> dict[str, Any]:
    """How far the data and the fitted density lie from the heaviest component's mode."""
    main = study.components[0]
    found = [distances(main.density, x, main.mode) for x in (study.x, study.draws)]
    return {
        name: {
            source: {label: float(np.quantile(each[name], q)) for label, q in _QUANTILES.items()}
            for source, each in zip(("data", "model"), found, strict=True)
        }
        for name in found[0]
    }


def _units(p: Density, prefix: str = "") -> dict[str, str]:
    """The unit of each parameter that has one, by its name in the report."""
    found = {prefix + name: unit for name, unit in getattr(p, "units", {}).items()}
    for name, part in constructor_arguments(p).items():
        found |= _units(part, f"{prefix}{name}.") if isinstance(part, Density) else {}
    return found


def _mode_in_words(p: Density, mode: Tensor, form: str) -> dict[str, Any]:
    """The mode as angles, where those are easier to read than the point's entries."""
    if isinstance(p, RotationTranslation):
        return {
            **_mode_in_words(p.rotation, mode[:-1, :-1], form),
            "translation": _listed(mode[:-1, -1]),
        }
    space = p.fields.space
    if space == "SO(3)":
        vector = rotation_log(mode)[[2, 0, 1], [1, 2, 0]]
        return {"rotation vector, degrees": _listed(vector.rad2deg())}
    if space == "Sphere" and len(mode) == 3:
        angles = torch.stack([mode[2].clamp(-1, 1).asin(), mode[1].atan2(mode[0]) % (2 * torch.pi)])
        return {_EITHER: _listed(angles.rad2deg()), **in_angles(mode, form)}
    return {"degrees": _listed(mode.rad2deg())} if space == "Torus" else {"point": _listed(mode)}


def _listed(values: Tensor) -> Any:
    """The values as nested lists, with None for NaN and infinity, which JSON cannot hold."""
    return np.where(torch.isfinite(values), values.numpy(), np.array(None)).tolist()


def summary(study: Study, subject: str, lines: Tensor, source: Points) -> dict[str, Any]:
    """What `--json` prints of a study. `lines` says where in the `source` each point stands."""
    spread, test, stray = _spread(study), study.test, lines[study.stray].unique().tolist()
    components = [
        {
            "weight": part.weight,
            "weight_standard_error": part.weight_error,
            "mode": _listed(part.mode),
            "mode_summary": _mode_in_words(part.density, part.mode, source.format)
            if study.mode_among_data
            else {},
            "parameters": {name: _listed(pair[0]) for name, pair in part.parameters.items()},
            "units": _units(part.density),
            "standard_errors": {name: _listed(pair[1]) for name, pair in part.parameters.items()},
        }
        for part in study.components
    ]
    directions = source.format == "decinc" and len(components) == 1 and not study.density.axial
    sound = directions and study.mode_among_data and not has_two_polarities(study.density, study.x)
    return {
        "format": source.format,
        "fisher": fisher_statistics(study.x) if sound else None,
        "subject": subject,
        "n": len(study.x),
        "space": killing_fields(study.density.manifold).space,
        "family": study.family,
        "components": components,
        "mode_among_data": study.mode_among_data,
        "distance_from_mode": spread,
        "outlier_lines": stray,
        "test": {
            "statistic": test.statistic.item(),
            "pvalue": round(test.pvalue.item(), 6),
            "parts": {name: round(pvalue.item(), 6) for name, pvalue in test.parts.items()},
            "n": study.tested,
            "effective_size": test.effective_size.item(),
            "method": test.method,
            "rejected": test.pvalue.item() <= LEVEL,
        },
        "verdict": verdict(study, spread, stray, source.counted_as),
        "notes": study.notes,
    }


def _with_error(value: float, error: float) -> str:
    """The text "value ± error", rounded to the error's second digit."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.4g} ± {error:.2g}"
    digits = 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
    value, error = float(f"{value:.{max(digits, 1)}g}"), float(f"{error:.2g}")
    return f"{value:.10g} ± {error:.10g}"


def _matrix(name: str, values: Any, errors: Any = None) -> list[str]:
    values = np.atleast_2d(np.array(values, dtype=float))
    if errors is None:
        cells = [[f"{value:.{4 if abs(value) < 1e3 else 9}g}" for value in row] for row in values]
    else:
        rows = zip(values, np.atleast_2d(np.array(errors, dtype=float)), strict=True)
        cells = [list(map(_with_error, *row)) for row in rows]
    width = max(len(cell) for row in cells for cell in row)
    return [
        f"  {name if i == 0 else '':<38}" + "  ".join(cell.rjust(width) for cell in row)
        for i, row in enumerate(cells)
    ]


def _wrapped(paragraphs: list[str]) -> list[str]:
    return [textwrap.fill(text, 100, break_on_hyphens=False) for text in paragraphs]


def as_text(report: dict[str, Any]) -> str:
    lines = []
    for file in report["files"]:
        skipped = f"; {file['skipped']:,} invalid rows skipped" * (file["skipped"] > 0)
        lines.append(f"{file['path']}: {file['n']:,} rows of {file['read_as']}{skipped}")
    first = report["errors"]["notes"] if "errors" in report else []
    if "errors" in report:
        lines += ["", *_wrapped([f"The {report['subject']}."]), *accuracy_lines(report["errors"])]
        lines += [""] * bool(first) + _wrapped([f"Note: {note}" for note in first])
    last = [report["verdict"], *(f"Note: {note}" for note in report["notes"] if note not in first)]
    if "components" not in report:
        return "\n".join([*lines, "", *_wrapped(last)])
    subject = "these errors" if "errors" in report else report["subject"]
    title = f"{report['family']} on {report['space']}, fitted to {subject}"
    lines += ["", textwrap.fill(title, 100), ""]
    for number, part in enumerate(report["components"], 1):
        if len(report["components"]) > 1:
            weight = f"{part['weight']:.3f} ± {part['weight_standard_error']:.3f}"
            lines.append(f"Component {number}, weight {weight}")
        if report["mode_among_data"]:
            lines.append("Most likely point")
            for name, value in part["mode_summary"].items():
                lines += [] if name == _EITHER else _matrix(name, value)
        lines.append("Parameters ± standard errors")
        for name, value in part["parameters"].items():
            unit = f" ({part['units'][name]})" if name in part["units"] else ""
            lines += _matrix(name + unit, value, part["standard_errors"][name])
    if fisher := report["fisher"]:
        lines.append(
            "Fisher's mean: D = {declination:.1f}°, I = {inclination:.1f}°, n = {n:,}, "
            "R = {R:.4f}, k = {k:.1f}, α95 = {alpha95:.1f}°".format(**fisher)
        )
    lines += [
        "",
        f"{'Distance from the most likely point':<38}" + "".join(f"{q:>10}" for q in _QUANTILES),
    ]
    for name, each in report["distance_from_mode"].items():
        for source, values in each.items():
            label = f"  {name if source == 'data' else '':<30}{source:<6}"
            lines.append(label + "".join(f"{value:>10.4g}" for value in values.values()))
    test = report["test"]
    worth = f", worth {test['effective_size']:,.0f} independent ones" * (
        test["effective_size"] < test["n"] - 1
    )
    tested = (
        f"Test of the fit: p = {test['pvalue']:.3g} from {test['n']:,} points{worth} "
        f"({test['method']})."
    )
    return "\n".join([*lines, "", *_wrapped([tested, *last])])
