"""A study as plain data and as text, with its verdict: what is wrong, and what to try."""

import math
import textwrap
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from torch_ksd._utils import is_built_in
from torch_ksd.cli.analyze.accuracy import accuracy_lines
from torch_ksd.cli.analyze.choice import choices
from torch_ksd.cli.analyze.study import LEVEL, Study
from torch_ksd.distributions import Density, RotationTranslation, constructor_arguments
from torch_ksd.geometry import rotation_log

_EITHER = "lat, lon (or inc, dec)"  # which only the JSON holds, for the programs that read it
_QUANTILES = {"median": 0.5, "90%": 0.9, "99%": 0.99}
_LISTED = 10  # lines named in the text; the JSON has them all


def _quantiles(distances: Tensor) -> dict[str, float]:
    return {label: float(np.quantile(distances, q)) for label, q in _QUANTILES.items()}


def _in_angles(mode: Tensor, form: str) -> dict[str, list[float]]:
    """A unit vector as the two angles of the file's own `form`, in degrees.

    The first entry is its latitude and longitude, whatever the form.
    """
    up = math.degrees(math.asin(max(-1.0, min(1.0, mode[2].item()))))
    around = math.degrees(math.atan2(mode[1], mode[0])) % 360
    pole = around if up >= 0 else around + 180
    name, angles = {
        "decinc": ("declination, inclination", [around, up]),
        "strikedip": ("strike, dip", [(pole + 90) % 360, 90 - abs(up)]),
        "dipdir": ("dip direction, dip", [(pole + 180) % 360, 90 - abs(up)]),
        "colatlon": ("colatitude, longitude", [90 - up, around]),
    }.get(form, ("latitude, longitude", [up, around]))
    return {_EITHER: [up, around], f"{name} (°)": angles}


def _fisher_statistics(x: Tensor) -> dict[str, Any]:
    """The mean direction, and Fisher's (1953) resultant R, precision k and 95% cone α95."""
    n, total = len(x), x.sum(0)
    R = min(total.norm().item(), n * (1 - 1e-15))
    cos = 1 - (n - R) / max(R, 1e-300) * (20 ** (1 / (n - 1)) - 1)
    inclination, declination = _in_angles(normalize(total, dim=0), "decinc")[_EITHER]
    return {
        "declination": declination, "inclination": inclination, "n": n, "R": R,
        "k": (n - 1) / (n - R), "alpha95": math.degrees(math.acos(max(cos, -1.0))),
    }  # fmt: skip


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
        return _in_angles(mode, form)
    return {"degrees": _listed(mode.rad2deg())} if space == "Torus" else {"point": _listed(mode)}


def _listed(values: Tensor) -> Any:
    """The values as nested lists, with None for NaN and infinity, which JSON cannot hold."""
    return np.where(torch.isfinite(values), values.numpy(), np.array(None)).tolist()


def _verdict(study: Study, spread: dict[str, Any], lines: list[int]) -> str:
    """`spread` holds the quantiles of distances from the mode, and `lines` the stray rows'."""
    pvalue, count = study.test.pvalue.item(), len(study.components)
    model = f"a {study.family} density"
    if count > 1:
        model = f"a mixture of {count} {study.family} densities"
    if pvalue > LEVEL:
        return (
            f"The data are consistent with {model}: it would give a misfit this large in "
            f"{pvalue:.0%} of samples. That is no proof: a larger sample could show a difference."
        )
    least = pvalue * (1 + len(study.test.null_distribution)) < 1.5
    chance = f"{'at most' if least else 'only'} {100 * pvalue:.2g}% of samples"
    opposite = study.has_two_polarities()
    hints = [f"--family {name}" for name in _alternatives(study, opposite)]
    hints.insert(len(hints) if opposite else 0, f"--components {count + 1}")
    sound = study.mode_among_data and not opposite and len(study.stray) <= len(study.x) / 10
    reading = "Read the parameters as a summary only, or try"
    sentences = [
        f"The data do not follow {model}: it would give a misfit this large in {chance}.",
        *_faults(study, spread, lines),
        *["The directions form two opposite clusters."] * opposite,
        f"{reading if sound else 'The parameters do not describe the data. Try'} "
        f"{', or '.join(hints)}.",
    ]
    return " ".join(sentences)


def _faults(study: Study, spread: dict[str, Any], lines: list[int]) -> list[str]:
    """A sentence for each fault. Tails count as heavy at 1.5 times the fit's own reach."""
    failed = {name for name, pvalue in study.test.parts.items() if pvalue.item() <= LEVEL}
    heavy = [
        name.split(",")[0]
        for name, each in spread.items()
        if each["data"]["99%"] * each["model"]["median"]
        > 1.5 * each["model"]["99%"] * each["data"]["median"]
    ]
    found = []
    if heavy:
        found.append(f"They have heavier tails than the fit allows, in {' and '.join(heavy)}.")
    if lines:
        rows = "1 row lies" if len(lines) == 1 else f"{len(lines):,} rows lie"
        place = ("on line" if study.subject.counted_as == "line" else "at item") + "s" * (
            len(lines) > 1
        )
        more = f" and {len(lines) - _LISTED:,} more" * (len(lines) > _LISTED)
        listed = ", ".join(map(str, lines[:_LISTED]))
        found.append(f"{rows} where the model has no mass, {place} {listed}{more}.")
    elif "outliers" in failed and not heavy:
        found.append("More rows lie far out than the fit allows.")
    if "weights" in failed:
        found.append("The fit shares its mass among places differently from the data.")
    if not study.mode_among_data:
        found.append("The fit's most likely point is far from the data.")
    return found


def _alternatives(study: Study, opposite: bool) -> list[str]:
    """The library's families that suit the points, and widen the fitted one or are for axes."""
    p = study.components[0].density
    fitted = type(p.orientation_part)
    found = [choice.family for choice in choices(study.x, p.manifold) if is_built_in(choice.family)]
    if opposite:
        return [family.__name__ for family in found if family.axial]
    return [family.__name__ for family in found if issubclass(fitted, family.alternative_to or ())]


def summary(study: Study) -> dict[str, Any]:
    """What `--json` prints of a study."""
    source, test = study.subject, study.test
    stray = source.lines[study.stray].unique().tolist()
    spread = {
        name: {side: _quantiles(values) for side, values in each.items()}
        for name, each in study.distances_from_mode().items()
    }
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
    sound = directions and study.mode_among_data and not study.has_two_polarities()
    return {
        "format": source.format,
        "fisher": _fisher_statistics(study.x) if sound else None,
        "subject": source.description,
        "n": len(study.x),
        "space": study.density.fields.space,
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
        "verdict": _verdict(study, spread, stray),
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
