"""The public names and signatures are those of docs/api.md.

`python -m tests.compat.test_api` rewrites that page. `test_releases.py` checks the promises.
"""

import dataclasses
import importlib
import inspect
import re
import subprocess
import sys
from functools import cached_property

import pytest

from tests.helpers import ROOT
from torch_ksd.distributions.batching import Batched
from torch_ksd.distributions.movable import Movable
from torch_ksd.distributions.parametric import Parametric
from torch_ksd.distributions.questions import Questions
from torch_ksd.geometry.adapter.checks import PointChecks
from torch_ksd.geometry.adapter.fast_paths import FastPaths
from torch_ksd.geometry.adapter.flows import Geometry
from torch_ksd.geometry.spaces.lie_group import Group
from torch_ksd.nn.heads.decoder import Decoder

MODULES = ["", ".metrics", ".plots", ".data", ".networks", ".lightning"]
PAGE = ROOT / "docs/api.md"
INTRODUCTION = """# API reference

Every public name, with its arguments and the attributes that are its own. A density also keeps
its arguments as attributes. `help(name)`, and the site that `make docs` builds, describe each in
full. What is listed here keeps working in later releases, and anything else may change.
"""
# Hooks of the frameworks, and methods that only the library itself calls.
HIDDEN = re.compile(
    "_.*|on_.*|.*_step|.*_dataloader|extra_repr|configure_.*|[gs]et_extra_state|write_on_.*|"
    "advance|chain_dtype|searches|per_point|values|measure|accumulate|required_mode|curvature|rows|if_known|has_one_mode|sampled_exactly|of_density|deficit.*|log_peak_volume|"
    "label_(loss|stencil|constants)|(generic|location)_loss|(factored|weighted|chart)_terms|"
    "(entry|default|factor|expand)_weights|(factor|field)_count|neighbours|location_slope|check.*|"
    "fill_missing|shuffle_modes|higher_derivatives|dynamics|rotation_size|congruence_root|"
    "numerical_mode|read_outputs|reading_of|read_prediction|adjusted_outputs|decode_outputs|mode_and_covariance|top_modes|loss_about|"
    "of_family|batched_names|can_gather|gathered|reshaped|unflattened|by_(density|point)|stepped|"
    "lists_modes|peak_covariance|within|whole_covariance|component_of|log_height|orientation.*|shortfall_at|part_memberships|peak_precision|"
    "warn_if_doubtful|teardown|expanded|alike|natural_parameters|student_components|noise|filter_on|restretched|pivot|placed|example|widths|scenes|"
    "turns_embedding|settled|with_turn|setup|transfer_batch_to_device|batch|moved|recoloured|motions"
)
# Their constructors are not public.
MADE_FOR_YOU = ("ErrorModel", "Fit", "PoseEstimator", "Region", "StudentMixture", "Witness")
# Private base classes whose methods are promised as those of the public one.
PARTS = {"KillingFields": [Geometry, FastPaths, PointChecks], "Family": [Parametric]}
PARTS |= {"Head": [Decoder], "Density": [Batched, Questions, Movable], "SO": [Group], "SE": [Group]}


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    return re.sub(r"<class '[\w.]*\.(\w+)'>", r"\1", str(inspect.Signature(bare)))


def members(cls):
    """The fields of a result, or else the methods and properties that the class brings in."""
    if dataclasses.is_dataclass(cls):
        yield from (field.name for field in dataclasses.fields(cls))
    elif "Attributes:" in (cls.__doc__ or ""):
        yield from re.findall(r"^ {8}(\w+):", cls.__doc__.split("Attributes:")[1], re.MULTILINE)
    own = [cls, *PARTS.get(cls.__name__, [])]
    for name, value in {k: v for part in own for k, v in vars(part).items()}.items():
        others = [base for base in cls.__mro__ if base not in own]
        inherited = any(hasattr(base, name) for base in others) and name != "forward"
        if HIDDEN.fullmatch(name) or inherited:
            continue
        value = getattr(value, "__func__", value)  # of a class method
        if inspect.isfunction(value):
            yield name + signature(value)
        elif isinstance(value, property | cached_property) or name in getattr(cls, "_fields", ()):
            yield name


def entry(name, value):
    record = dataclasses.is_dataclass(value) or hasattr(value, "_fields") or name in MADE_FOR_YOU
    plain = record or (inspect.isclass(value) and issubclass(value, Exception))
    call = "" if plain else signature(value.__init__ if inspect.isclass(value) else value)
    own = ", ".join(f"`{each}`" for each in members(value)) if inspect.isclass(value) else ""
    summary = " ".join((value.__doc__ or "").split("\n\n")[0].split())
    summary = "" if summary.startswith(f"{name}(") else summary
    return f"- **`{name}{call}`** {summary}".rstrip() + f"\n  Has {own}." * bool(own)


def page():
    parts = [INTRODUCTION]
    for suffix in MODULES:
        module = importlib.import_module(f"torch_ksd{suffix}")
        entries = (
            entry(name, getattr(module, name)) for name in sorted(module.__all__, key=str.lower)
        )
        parts.append(f"## `torch_ksd{suffix}`\n\n" + "\n".join(entries) + "\n")
    return "\n".join(parts)


def test_the_public_names_and_signatures_are_those_of_the_reference():
    assert page().splitlines() == PAGE.read_text(encoding="utf-8").splitlines()


@pytest.mark.slow
def test_importing_any_part_prints_nothing():
    code = "; ".join(f"import torch_ksd{suffix}" for suffix in MODULES)
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert run.stdout + run.stderr == ""


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
