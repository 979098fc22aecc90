"""What each release promised, as frozen in `signatures/`, still holds.

`python -m tests.compat.test_releases FILE` freezes whichever torch_ksd it imports. Do that once for
each release, and never edit such a file.
"""

import importlib
import inspect
import json
import pkgutil
import sys
from pathlib import Path

import pytest

import torch_ksd

FROZEN = sorted(Path(__file__).with_name("signatures").glob("*.json"))
each_release = pytest.mark.parametrize("path", FROZEN, ids=lambda path: path.stem)


def parameters(function):
    """Each one's name and kind, and its default in words, or None if it has none."""
    found = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else in_words(p.default)]
        for p in found
        if p.name not in ("self", "cls")
    ]


def in_words(default):
    return getattr(default, "__name__", None) or repr(default)


def resolve(name):
    """The object for `module:Name` or `module:Class.member`; None for an instance's attribute."""
    module, _, rest = name.partition(":")
    owner, _, member = rest.partition(".")
    value = getattr(importlib.import_module(module), owner)
    if not member:
        return value.__init__ if inspect.isclass(value) else value
    if not hasattr(value, member):
        fields = getattr(value, "__dataclass_fields__", ())
        assert member in fields or f"{member}:" in value.__doc__, f"{name} is gone"
    return getattr(value, member, None)


def problems(old, new):
    """Why a call that suited the parameters `old` might fail with `new`, or mean something else."""
    by_name = {name: (kind, default) for name, kind, default in new}
    for place, (name, kind, default) in enumerate(old):
        if name not in by_name:
            yield f"{name} is gone"
        elif kind == "POSITIONAL_OR_KEYWORD" and new[place][:2] != [name, kind]:
            yield f"{name} has moved"
        elif default is not None and by_name[name][1] != default:
            yield f"the default of {name} has changed"
    known = {name for name, *_ in old}
    for name, kind, default in new:
        if name not in known and default is None and not kind.startswith("VAR_"):
            yield f"{name} is new and has no default"


@each_release
def test_every_promised_call_still_fits(path):
    found = []
    for name, old in json.loads(path.read_text("utf-8"))["names"].items():
        value = resolve(name)
        if old is not None:
            found += [f"{name}: {problem}" for problem in problems(old, parameters(value))]
    assert found == []


@each_release
def test_every_module_that_a_pickle_may_name_is_still_found(path):
    for name in json.loads(path.read_text("utf-8"))["modules"]:
        assert importlib.import_module(name).__name__ == name
    assert inspect.isfunction(torch_ksd.data.keypoints)  # which once had a module of its name


@pytest.mark.parametrize(
    ("new", "problem"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, None),
        (lambda a, *, b=1, c=2: 0, "b has moved"),
        (lambda a, b=2, *, c=2: 0, "the default of b has changed"),
        (lambda a, b=1: 0, "c is gone"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and has no default"),
    ],
)
def test_each_kind_of_break_is_seen(new, problem):
    old = parameters(lambda a, b=1, *, c=2: 0)
    assert next(problems(old, parameters(new)), None) == problem


def freeze():
    """The names that the imported release lists in its own `docs/api.md`, with their parameters."""
    page = (Path(torch_ksd.__file__).parents[1] / "docs/api.md").read_text("utf-8")
    names, module, owner = {}, "", ""
    for line in page.splitlines():
        words = line.split("`")[1::2]
        if line.startswith("## "):
            module = words[0]
        elif line.startswith("- **"):
            owner = f"{module}:{words[0].partition('(')[0]}"
            names[owner] = "(" in words[0]
        elif line.startswith("  Has "):
            names |= {f"{owner}.{word.partition('(')[0]}": "(" in word for word in words}
    modules = [each.name for each in pkgutil.walk_packages(torch_ksd.__path__, "torch_ksd.")]
    return {
        "names": {
            name: parameters(resolve(name)) if call else None for name, call in names.items()
        },
        "modules": [name for name in modules if not name.startswith("torch_ksd._")],
    }


if __name__ == "__main__":
    frozen = freeze()
    lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in frozen["names"].items())
    text = f'{{"names": {{\n{lines}\n}},\n"modules": {json.dumps(frozen["modules"], indent=0)}}}\n'
    Path(sys.argv[1]).write_text(text, "utf-8")
