import dataclasses
import doctest
import importlib
import inspect
import re
import runpy
import sys

import geoopt
import pytest
import torch

import torch_ksd as tk
from tests.compat.test_api import MADE_FOR_YOU, MODULES
from tests.conftest import SHARED
from tests.helpers import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture(autouse=True)
def _work_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_script(name, monkeypatch, *arguments):
    path = ROOT / "examples" / name
    monkeypatch.delitem(sys.modules, "toolbox", raising=False)  # whose import extends the path
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [str(path), *arguments])
    runpy.run_path(str(path), run_name="__main__")


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, marks=[pytest.mark.slow] * (p.stem == "own-mesh"), id=p.name) for p in PAGES],
)
def test_the_code_runs_and_the_links_lead_somewhere(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    script = tmp_path / "page.py"
    code = "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL))
    code = re.sub(r"IMAGES, (EPOCHS|STEPS) = .*", r"IMAGES, \1 = 200, 9", code)  # a short training
    code = re.sub(r"IMAGES, MINUTES = .*", "IMAGES, MINUTES = 53, 0.03", code)
    code = code.replace("IMAGES = 2000", "IMAGES = 120")
    script.write_text(code, "utf-8")
    runpy.run_path(str(script))
    if page.parent.name == "tutorials":
        shown = re.findall(r"\]\(\.\./images/(.*?)\)", text)
        assert sorted(shown) == sorted(path.name for path in tmp_path.glob("*.png")) != []
    for link in re.findall(r"\]\(([\w./-]+)[#)]", text):
        assert (page.parent / link).exists()


def test_the_readme_and_the_manual_stay_short_and_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text("utf-8")
    pages = {p for p in (ROOT / "docs").rglob("*.md") if "_build" not in p.parts}
    assert len(readme.split()) <= 650
    assert sum(len(p.read_text("utf-8").split()) for p in pages if p.name != "api.md") <= 24_000
    unlisted = {p.stem for p in pages if f"]({p.relative_to(ROOT).as_posix()})" not in readme}
    assert unlisted == {"index", "changelog", "contributing"}  # which only the site needs


def public_objects():
    modules = [importlib.import_module(f"torch_ksd{suffix}") for suffix in MODULES]
    return [getattr(module, name) for module in modules for name in module.__all__]


@pytest.mark.parametrize(
    "value",
    [v for v in public_objects() if inspect.isfunction(v) or ">>>" in (v.__doc__ or "")],
    ids=lambda value: value.__name__,
)
def test_each_public_function_has_an_example_and_every_example_holds(value):
    names = {"torch": torch, "geoopt": geoopt, "tk": tk}
    example = doctest.DocTestParser().get_doctest(value.__doc__, names, value.__name__, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted > 0
    assert result.failed == 0


@pytest.mark.parametrize("value", public_objects(), ids=lambda value: value.__name__)
def test_each_public_argument_is_described(value):
    record = dataclasses.is_dataclass(value) or hasattr(value, "_fields")
    error = inspect.isclass(value) and issubclass(value, Exception)
    assert value.__doc__
    if not (record or error or value.__name__ in MADE_FOR_YOU):
        call = value.__init__ if inspect.isclass(value) else value
        for name in inspect.signature(call).parameters.keys() - {"self", "args", "kwargs"}:
            assert re.search(rf"`{name}\b|^\s+\**{name}:", value.__doc__, re.MULTILINE), name


def test_the_changelog_begins_with_this_version():
    assert (
        re.search(r"^## (\d\S+)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)[1]
        == tk.__version__
    )


@pytest.mark.slow
def test_the_plain_loop_learns(monkeypatch, capsys):
    run_script("plain_loop.py", monkeypatch)
    assert float(re.search(r"median error (\S+)", capsys.readouterr().out)[1]) < 10


@pytest.mark.slow
def test_the_lightning_script_exports(monkeypatch, capsys):
    run_script("lightning_training.py", monkeypatch)
    assert "standard deviations in degrees" in capsys.readouterr().out


BENCHMARKS = [
    path for path in sorted(ROOT.glob("examples/benchmarks/*.py")) if "__main__" in path.read_text()
]


@pytest.mark.parametrize("path", BENCHMARKS, ids=lambda path: path.stem)
@pytest.mark.sampled(5)
def test_each_benchmark_fills_its_tables_with_numbers(path, monkeypatch, capsys):
    run_script(f"benchmarks/{path.name}", monkeypatch, "--quick")
    printed = capsys.readouterr().out
    tables = re.findall(r"^(\|.*)\n\|---.*\n((?:\|.*\n)*)", printed, re.MULTILINE)
    assert tables
    assert tables[0][1], "the first table needs no data, so it must have rows"
    for header, body in tables:
        for cells in (row.split("|")[1:-1] for row in body.splitlines() if "skipped" not in row):
            assert len(cells) == header.count("|") - 1
            assert any(re.match(r" *[-+−]?\d", cell) for cell in cells[1:]), cells
    assert not re.search(r"\bnan\b", printed)


def test_the_tracker_keeps_hold_of_the_attitude(monkeypatch, capsys):
    run_script("track_rotation.py", monkeypatch)
    assert max(map(float, re.findall(r"error (\S+)", capsys.readouterr().out)[3:])) < 30


@pytest.mark.parametrize("name", ["directional", "lie_groups", "manifold_tests", "stiefel"])
@pytest.mark.sampled(2)
def test_each_paper_prints_a_table_for_each_part(name, monkeypatch, capsys):
    data = ["--data", str(SHARED / "data")] * (SHARED.is_dir() and name != "directional")
    run_script(f"papers/{name}.py", monkeypatch, "--quick", *data)
    parts = capsys.readouterr().out.split("### ")[1:]
    assert len(parts) >= 3
    assert all("|---|" in part or (not data and "Skipped" in part) for part in parts)
