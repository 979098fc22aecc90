"""The result of a study's test in plain words: what is wrong, and what to try."""

from typing import Any

from torch_ksd._utils import is_built_in
from torch_ksd.cli.analyze.choice import choices
from torch_ksd.cli.analyze.faults import has_two_polarities
from torch_ksd.cli.analyze.study import LEVEL, Study

_LISTED = 10  # lines named in the text; the JSON has them all


def verdict(study: Study, spread: dict[str, Any], lines: list[int], counted_as: str) -> str:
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
    opposite = has_two_polarities(study.components[0].density, study.x) and count == 1
    hints = [f"--family {name}" for name in _alternatives(study, opposite)]
    hints.insert(len(hints) if opposite else 0, f"--components {count + 1}")
    sound = study.mode_among_data and not opposite and len(study.stray) <= len(study.x) / 10
    reading = "Read the parameters as a summary only, or try"
    sentences = [
        f"The data do not follow {model}: it would give a misfit this large in {chance}.",
        *_faults(study, spread, lines, counted_as),
        *["The directions form two opposite clusters."] * opposite,
        f"{reading if sound else 'The parameters do not describe the data. Try'} "
        f"{', or '.join(hints)}.",
    ]
    return " ".join(sentences)


def _faults(study: Study, spread: dict[str, Any], lines: list[int], counted_as: str) -> list[str]:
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
        place = ("on line" if counted_as == "line" else "at item") + "s" * (len(lines) > 1)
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
    fitted = type(p.orientation)
    found = [choice.family for choice in choices(study.x, p.manifold) if is_built_in(choice.family)]
    if opposite:
        return [family.__name__ for family in found if family.axial]
    return [family.__name__ for family in found if issubclass(fitted, family.alternative_to or ())]
