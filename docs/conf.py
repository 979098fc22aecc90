"""How `make docs` builds the site. Sphinx reads the same Markdown that the repository shows."""

import importlib
import inspect
import re
import sys
from pathlib import Path

from sphinx.application import Sphinx

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS.parent))

import torch_ksd  # noqa: E402
from tests.compat.test_api import MADE_FOR_YOU, MODULES, members  # noqa: E402

project = html_title = "torch_ksd"
release = torch_ksd.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build", "api.md"]  # whose content the reference holds in full
html_theme, html_show_copyright, html_show_sourcelink = "furo", False, False
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # so that 100 columns fit
myst_heading_anchors = 3
default_role = "literal"  # so that `backticks` in a docstring mean code, as in Markdown
autodoc_typehints, autodoc_preserve_defaults, autodoc_member_order = "none", True, "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar, napoleon_use_rtype, add_module_names = True, False, False
rst_prolog = ".. |colon| unicode:: U+003A\n   :ltrim:\n"
toc_object_entries_show_parents = "hide"

# Links that lead out of `docs/`, or to the list of signatures, and the pages that stand for them.
STAND_INS = {"CONTRIBUTING.md": "contributing.md", "CHANGELOG.md": "changelog.md"}
STAND_INS["api.md"] = "reference/index.rst"
INCLUDED = {"index": "README.md", "contributing": "CONTRIBUTING.md", "changelog": "CHANGELOG.md"}


def topics(suffix: str) -> dict[str, list[str]]:
    """A module's public names by topic. The package's own topics are the comments in its list."""
    if suffix:
        return {f"torch_ksd{suffix}": importlib.import_module(f"torch_ksd{suffix}").__all__}
    listed = (DOCS.parent / "torch_ksd/_api.py").read_text("utf-8").partition("__all__ = [")[2]
    groups = re.findall(r"^    # (.*)\n((?:    \".*\n)+)", listed, re.MULTILINE)
    return {title: re.findall(r"\w+", names) for title, names in groups}


def entry(module: str, name: str) -> str:
    """The directive for one name, with just the members that `docs/api.md` promises."""
    value = getattr(importlib.import_module(module), name)
    if not inspect.isclass(value):
        return f".. autofunction:: {module}.{name}\n"
    promised = [each.partition("(")[0] for each in members(value)]
    described = re.findall(r"^ {8}(\w+):", value.__doc__ or "", re.M)  # arguments and attributes
    own = [each for each in dict.fromkeys(promised) if each not in described]
    text = f".. autoclass:: {module}.{name}{'()' * (name in MADE_FOR_YOU)}\n"
    return text + f"   :members: {', '.join(own)}\n   :undoc-members:\n" * bool(own)


def write_reference(app: Sphinx) -> None:
    folder, pages = DOCS / "reference", []
    folder.mkdir(exist_ok=True)
    for suffix in MODULES:
        for title, names in topics(suffix).items():
            pages.append(re.sub(r"\W+", "-", title.lower()))
            parts = [f"{title}\n{'=' * len(title)}\n"]
            parts += [entry(f"torch_ksd{suffix}", name) for name in names]
            (folder / f"{pages[-1]}.rst").write_text("\n".join(parts), "utf-8")
    (folder / "index.rst").write_text(
        "API reference\n=============\n\nEvery name here keeps working in later releases. The "
        "examples assume ``import geoopt, torch`` and ``import torch_ksd as tk``.\n\n"
        ".. toctree::\n   :maxdepth: 2\n\n" + "".join(f"   {page}\n" for page in pages),
        "utf-8",
    )


def adapt_links(app: Sphinx, name: str, source: list[str]) -> None:
    """Put the files of the repository's root on their pages, and point links at the site's own."""
    text = source[0]
    if name in INCLUDED:
        text = (DOCS.parent / INCLUDED[name]).read_text("utf-8").replace("](docs/", "](") + text
    for old, new in STAND_INS.items():
        text = text.replace(f"](../{old}", f"]({new}").replace(f"]({old}", f"]({new}")
    source[0] = text


def keep_colons(app: Sphinx, what: str, name: str, value: object, _: object, lines: list) -> None:
    """Napoleon would take the words before a colon in a property's summary for its type."""
    if what in ("property", "attribute") and lines:
        lines[0] = re.sub(r": (?=[^`]*(`[^`]*`[^`]*)*$)", " |colon| ", lines[0])


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_reference)
    app.connect("autodoc-process-docstring", keep_colons, priority=0)
    app.connect("source-read", adapt_links)
