"""The layout is what CONTRIBUTING.md says, and tools can find their way in it."""

import ast
import graphlib
import importlib
import inspect
import re
import sys
from itertools import groupby
from pathlib import Path

import pytest
import torch

import torch_ksd as tk
from tests.compat.test_api import MODULES
from tests.helpers import ROOT, rotations

PACKAGE = ROOT / "torch_ksd"
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """The package's modules that one imports anywhere, also within functions or by a string."""
    for node in ast.walk(ast.parse(SOURCES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{each.name}" for each in node.names)
            yield from (name if name in SOURCES else node.module for name in names)
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            start = ast.unparse(node.args[0]).strip("f'").partition("{")[0]
            yield from (
                name
                for name in SOURCES
                if start.startswith("torch_ksd._") and name.startswith(start)
            )


def test_no_import_leads_round_in_a_circle_or_into_what_is_kept_for_old_releases():
    graph = {module: set(imports(module)) & SOURCES.keys() - {module} for module in SOURCES}
    graphlib.TopologicalSorter(graph).prepare()  # which raises if there is a circle
    users = {module for module, used in graph.items() if any("_compat" in name for name in used)}
    assert {module for module in users if "_compat" not in module} == {"torch_ksd"}


def test_the_map_and_the_tests_have_the_packages_wings():
    wings = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    text = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    assert set(re.findall(r"^\| `(\w+)/` \|", text, re.MULTILINE)) == wings
    tested = {path.parent.name for path in ROOT.glob("tests/*/__init__.py")}
    assert tested - {"docs"} == {wing.lstrip("_") for wing in wings}


def test_only_their_own_folder_asks_whether_something_is_a_mixture():
    asks = re.compile(r"(isinstance|issubclass)\([^)]*Mixture|\bis (not )?\w*Mixture")
    found = [name for name, path in SOURCES.items() if asks.search(path.read_text("utf-8"))]
    assert [name for name in found if ".mixtures." not in name] == []


@pytest.mark.parametrize("suffix", MODULES)
def test_the_source_of_every_public_name_is_found(suffix):
    module = importlib.import_module(f"torch_ksd{suffix}")
    for name in module.__all__:
        assert re.search(rf"^(class|def) {name}\b", inspect.getsource(getattr(module, name)), re.M)


def test_a_batch_passes_through_six_files_of_the_default_loss_and_turns_back_to_none():
    """A stop is a call that is handed the batch. The helpers of `_utils` are no stops."""
    loss, output, labels, calls = tk.KSDLoss(), torch.randn(7, 9), rotations(7).float(), []

    def note(frame, event, _):
        path = Path(frame.f_code.co_filename)
        own = event == "call" and path.is_relative_to(PACKAGE) and "_utils" not in path.parts
        if own and any(torch.is_tensor(x) and 7 in x.shape for x in frame.f_locals.values()):
            calls.append(path)

    sys.setprofile(note)
    try:
        loss(output.requires_grad_(), labels)
    finally:
        sys.setprofile(None)
    stops = [path for path, _ in groupby(calls)]
    assert 1 < len(stops) == len(set(stops)) <= 6
