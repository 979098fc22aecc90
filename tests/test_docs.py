import doctest
import re
import runpy
import sys

import pytest

import torch_ksd as tk
from tests.conftest import SHARED
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def _work_in(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_script(name, monkeypatch, *arguments):
    path = ROOT / "examples" / name
    monkeypatch.delitem(sys.modules, "toolbox", raising=False)  # whose import extends the path
    monkeypatch.syspath_prepend(path.parent)
    monkeypatch.setattr(sys, "argv", [str(path), *arguments])
    runpy.run_path(str(path), run_name="__main__")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_runs_and_the_links_lead_somewhere(page, tmp_path):
    text = page.read_text(encoding="utf-8")
    script = tmp_path / "page.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), "utf-8")
    runpy.run_path(str(script))
    for link in re.findall(r"\]\(([\w./-]+)[#)]", text):
        assert (page.parent / link).exists()


def test_docstring_examples_hold():
    modules = {sys.modules[getattr(tk, name).__module__] for name in tk.__all__}
    results = [doctest.testmod(module) for module in modules]
    assert sum(result.attempted for result in results) > 0
    assert not any(result.failed for result in results)


def test_the_plain_loop_learns(monkeypatch, capsys):
    run_script("plain_loop.py", monkeypatch)
    assert float(re.search(r"median error (\S+)", capsys.readouterr().out)[1]) < 10


def test_the_lightning_script_exports(monkeypatch, capsys):
    run_script("lightning_training.py", monkeypatch)
    assert "standard deviations in degrees" in capsys.readouterr().out


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("examples/benchmarks/*.py")), ids=lambda p: p.stem
)
def test_each_benchmark_prints_its_table(path, monkeypatch, capsys):
    run_script(f"benchmarks/{path.name}", monkeypatch, "--quick")
    assert ("|---|" in capsys.readouterr().out) == (
        path.stem not in ("baselines", "implicit_pdf", "peers", "reporting", "training")
    )


def test_the_tracker_keeps_hold_of_the_attitude(monkeypatch, capsys):
    run_script("track_rotation.py", monkeypatch)
    assert max(map(float, re.findall(r"error (\S+)", capsys.readouterr().out)[3:])) < 30


@pytest.mark.parametrize("name", ["directional", "lie_groups", "manifold_tests", "stiefel"])
def test_each_paper_prints_a_table_for_each_part(name, monkeypatch, capsys):
    data = ["--data", str(SHARED / "data")] * (SHARED.is_dir() and name != "directional")
    run_script(f"papers/{name}.py", monkeypatch, "--quick", *data)
    parts = capsys.readouterr().out.split("### ")[1:]
    assert len(parts) >= 3
    assert all("|---|" in part or (not data and "Skipped" in part) for part in parts)
