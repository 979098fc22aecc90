"""Tools for the states that objects are pickled as."""

from collections.abc import Callable
from typing import Any


def is_built_in(definition: Any) -> bool:
    """Whether a class or a function is the library's own, and not a user's."""
    return bool(definition.__module__.partition(".")[0] == "torch_ksd")


def without(state: dict[str, Any], *names: str) -> dict[str, Any]:
    """A copy of a module's pickled `state`, less the attributes and submodules in `names`."""
    kept = {name: value for name, value in state.items() if name not in names}
    return kept | {"_modules": {k: v for k, v in state["_modules"].items() if k not in names}}


MIGRATIONS: dict[type, Callable[[dict[str, Any]], dict[str, Any]]] = {}


def upgraded(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    """An earlier release's pickled `state` of this `kind`, as today's code would write it."""
    return MIGRATIONS[kind](state) if kind in MIGRATIONS else state
