"""Reading the objects' symmetries from BOP's `models_info.json`."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_ksd.data.files import arrays
from torch_ksd.geometry import Symmetry

_KEYS = ("symmetries_discrete", "symmetries_continuous")
_ONE_OBJECT = {*_KEYS, "diameter", "size_x", "align_axes"}  # fields that mark an object's entry


def read_symmetries(path: str | Path) -> dict[int, Symmetry] | Symmetry:
    """Each object's `Symmetry` by its id, for the `symmetry=` of the loss and of the metrics.

    The file is BOP's `models_info.json`, or the same in YAML. As there, a pose P is equivalent to
    P S, where S is one of the 4 x 4 `symmetries_discrete`, or a turn about the `axis` through the
    `offset` of `symmetries_continuous`. Lengths are in the file's unit, millimetres. One object's
    `model_info.json`, which holds such an entry with no id, gives that `Symmetry` alone.

    >>> from pathlib import Path
    >>> text = '{"3": {"symmetries_continuous": [{"axis": [0, 1, 0], "offset": [0, 0, 0]}]}}'
    >>> _ = Path("models_info.json").write_text(text)
    >>> tk.read_symmetries("models_info.json")
    {3: Symmetry('C1', axis=[0.0, 1.0, 0.0], continuous=True)}

    Args:
        path: The file.
    """
    return _read(Path(path), lenient=False)


def usable_symmetries(path: str | Path) -> dict[int, Symmetry] | Symmetry:
    """As `read_symmetries`, less the faulty entries, whose objects may never be met."""
    return _read(Path(path), lenient=True)


def _read(path: Path, lenient: bool) -> dict[int, Symmetry] | Symmetry:
    content = _load(path)
    if content.keys() & _ONE_OBJECT:
        return symmetry_of(content, str(path))
    found, faults = {}, []
    for key, entry in object_entries(path).items():
        try:
            found[key] = symmetry_of(entry, f"{path}, object {key}")
        except ValueError as error:
            faults.append(error)
    if faults and not (lenient and found):
        raise faults[0]
    for fault in faults:
        warnings.warn(f"{fault}. That object is left out, and will be refused", stacklevel=1)
    return found


def models_info_in(folder: Path) -> Path | None:
    """The folder's `models_info.json`, or its older form in YAML."""
    paths = (folder / f"models_info{suffix}" for suffix in arrays.TEXT_SUFFIXES)
    return next(filter(Path.is_file, paths), None)


def _load(path: Path) -> dict[str, Any]:
    content = arrays.load(path) if path.suffix.lower() in arrays.TEXT_SUFFIXES else None
    if not isinstance(content, dict) or not content:
        raise ValueError(f"{path} is no models_info.json: that holds an entry for each object id")
    return content


def object_entries(path: Path) -> dict[int, dict[str, Any]]:
    """The unchecked entries of a `models_info.json`, by object id."""
    found = {}
    for key, entry in _load(path).items():
        if not (key.isdecimal() and isinstance(entry, dict)) or int(key) in found:
            raise ValueError(f"{path} is no models_info.json: {key!r} is not one object's entry")
        found[int(key)] = entry
    return found


def symmetry_of(entry: dict[str, Any], place: str) -> Symmetry:
    """The symmetry of one object's entry. An error begins with its `place`."""
    try:
        return _symmetry(entry)
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def _numbers(value: Any, count: int, name: str) -> Tensor:
    if (found := arrays.finite_numbers(value, count)) is None:
        raise ValueError(f"{name} must hold {count} numbers, got {value!r:.60}")
    return found


def _symmetry(entry: dict[str, Any]) -> Symmetry:
    if unknown := [key for key in entry if "symm" in key.lower() and key not in _KEYS]:
        raise ValueError(f"{unknown[0]} is neither {' nor '.join(_KEYS)}")
    discrete, continuous = (entry.get(key) or [] for key in _KEYS)
    if not (isinstance(discrete, list) and isinstance(continuous, list)):
        raise ValueError(f"{' and '.join(_KEYS)} must be lists")
    poses = [_numbers(each, 16, f"each of {_KEYS[0]}").view(4, 4) for each in discrete]
    if any((pose[3] - torch.eye(4)[3]).abs().max() > 1e-6 for pose in poses):
        raise ValueError(f"each of {_KEYS[0]} must be a pose, row by row, that ends in 0, 0, 0, 1")
    group = torch.stack(poses) if poses else "C1"
    if not continuous:
        return Symmetry(group)
    if len(continuous) > 1 or not isinstance(continuous[0], dict):
        raise ValueError(f"{_KEYS[1]} must hold one axis and its offset; a ball has no orientation")
    axis = _numbers(continuous[0].get("axis"), 3, "axis")
    offset = _numbers(continuous[0].get("offset", [0, 0, 0]), 3, "offset")
    return Symmetry(group, axis.tolist(), True, offset.tolist())
