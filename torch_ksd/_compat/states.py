"""Bringing pickled states of earlier releases up to date. `tests/stored` holds one of each kind."""

from typing import Any

from torch_ksd._compat.old_paths import Retired
from torch_ksd._utils.pickling import MIGRATIONS, without
from torch_ksd.geometry.symmetry import Symmetry
from torch_ksd.geometry.symmetry_table import SymmetryTable
from torch_ksd.nn.predictors import _Predicts
from torch_ksd.nn.readout import Readout


def _loss(state: dict[str, Any]) -> dict[str, Any]:
    """Release 0.1.0 kept a loss's arguments as attributes, and its parts as submodules."""
    table = state["_modules"].get("symmetries")
    if table is None:
        return state
    state = {"symmetry": table.symmetry, "calibration": {}} | without(state, "symmetries")
    if "objective" not in state["_modules"]:
        return state
    arguments = {name: state[name] for name in ("family", "smoothing", "whiten", "location_weight")}
    for hooks in (state["_state_dict_hooks"], state["_load_state_dict_pre_hooks"]):
        for key in [key for key, hook in hooks.items() if getattr(hook, "hook", hook) is Retired]:
            del hooks[key]
    added = {"_given": arguments, "async_checks": False}
    return without(state, "manifold", "readout", "objective", *arguments) | added


def _symmetries(state: dict[str, Any]) -> dict[str, Any]:
    """Release 0.1.0 kept the table's tensors, and not the argument that made them."""
    if "rotations" not in state:
        return state
    rows = zip(state["rotations"], state["orders"], state["axes"].tolist(), strict=True)
    listed = [Symmetry(R[:n], axis, True) if any(axis) else Symmetry(R[:n]) for R, n, axis in rows]
    symmetry = listed if state["per_item"] else None if state["trivial"] else listed[0]
    return {"symmetry": symmetry, "n": state["rotations"].shape[-1]}


MIGRATIONS[Readout] = _loss
MIGRATIONS[SymmetryTable] = _symmetries
MIGRATIONS[_Predicts] = lambda state: {"output_key": None} | state
