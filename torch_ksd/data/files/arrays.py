"""Loading arrays from NumPy, PyTorch, MATLAB, JSON and YAML files, which may run no code."""

import io
import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import yaml
from torch import Tensor

from torch_ksd.data.files.tables.cells import number
from torch_ksd.data.files.tables.layouts import candidates, coordinates, names_translations
from torch_ksd.data.files.text import check_unpacked_size, decode, read_bytes

TEXT_SUFFIXES = (".json", ".yml", ".yaml")
SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".mat", *TEXT_SUFFIXES)


class _PlainYaml(yaml.CBaseLoader if yaml.__with_libyaml__ else yaml.BaseLoader):  # type: ignore[misc]
    """Leaves scalars as text for `as_tensor`, since YAML's own rules take the id 010 for 8."""

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[str, Any]:
        return _dict_without_duplicates(self.construct_pairs(node, deep))


def load(path: Path) -> Any:
    """Return the file's content: an array, or nested lists and dicts.

    A file that begins with `PK` is a zip archive, and the size limit applies to it unpacked too.
    """
    kind, raw = path.suffix.lower(), read_bytes(path)
    text = decode(raw, path) if kind in TEXT_SUFFIXES else ""
    try:
        if kind == ".json":
            return json.loads(text, object_pairs_hook=_dict_without_duplicates)
        if kind in TEXT_SUFFIXES:
            return yaml.load(text, _PlainYaml)
        if kind == ".mat":
            return _matlab(raw)
        if raw.startswith(b"PK"):
            check_unpacked_size(raw)
        if kind in (".pt", ".pth"):
            return torch.load(io.BytesIO(raw), "cpu", weights_only=True)
        content = np.load(io.BytesIO(raw), allow_pickle=False)
        return content if isinstance(content, np.ndarray) else dict(content)
    except yaml.YAMLError as error:  # whose message gives the line below its first
        raise ValueError(f"{path} is not valid YAML: {error}") from None
    except Exception as error:  # each loader raises whatever a wrong file happens to trip
        pickled = re.search("pickl", f"{type(error).__name__} {error}", re.IGNORECASE)
        cause = (
            "it holds something other than plain arrays" if pickled else str(error).split("\n")[0]
        )
        raise ValueError(f"{path} is not a readable {kind} file: {cause}") from None


def _matlab(raw: bytes) -> dict[str, Any]:
    from scipy.io import loadmat  # which is slow to load

    if raw.startswith(b"MATLAB 7.3"):
        raise ValueError("version 7.3 is not read; save it with the option -v7")
    found = loadmat(io.BytesIO(raw), simplify_cells=True)
    cells = {k: list(v) for k, v in found.items() if getattr(v, "dtype", None) == np.dtype(object)}
    return {name: value for name, value in (found | cells).items() if not name.startswith("__")}


def without(content: Any, names: Sequence[str]) -> Any:
    """Return `content` less the arrays, or the fields of records, that have these names."""
    if names and isinstance(content, dict):
        return {key: without(value, names) for key, value in content.items() if key not in names}
    if names and isinstance(content, list) and content and isinstance(content[0], dict):
        return [without(record, names) for record in content]
    return content


def _dict_without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(entries := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice")
    return entries


def as_tensor(value: Any) -> Tensor | None:
    """Convert a rectangular array of real numbers to a tensor; return None for anything else.

    Floats of at most 32 bits become float32, and all other numbers float64.
    """
    if isinstance(value, Tensor):
        if (
            value.is_complex()
            or value.layout != torch.strided
            or value.is_quantized
            or value.is_meta
        ):
            return None
        narrow = value.is_floating_point() and value.dtype != torch.float64
        return value.detach().as_subclass(Tensor).to(torch.float32 if narrow else torch.float64)
    if (
        not isinstance(value, np.ndarray | list | tuple)
        or getattr(value, "dtype", np.dtype(float)).kind not in "fiu"
    ):
        return None
    if isinstance(value, list | tuple) and any(isinstance(entry, Tensor | dict) for entry in value):
        return None
    narrow = getattr(value, "dtype", None) in (np.float16, np.float32)
    try:
        return torch.from_numpy(np.array(value, dtype=np.float32 if narrow else np.float64))
    except (ValueError, TypeError, OverflowError):
        return None


def finite_numbers(value: Any, count: int) -> Tensor | None:
    """Return `value` as `(count,)`, or None unless it holds just that many finite numbers."""
    found = as_tensor(value)
    if found is None or found.numel() != count or not found.isfinite().all():
        return None
    return found.flatten()


def _without_digits(key: object) -> str:
    return re.sub(r"[\W_]*\d+[\W_]*", "", str(key))


def _walk(node: Any, name: str, in_record: bool = False) -> Iterator[tuple[str, Tensor | None]]:
    """Yield the dotted path of keys and the array at each leaf of nested lists and dicts.

    The numbers of items are left out of the paths, so that `frame1.R` and `frame2.R` share a path
    and can be stacked. A dict counts as a collection of items if it has three or more keys, all
    with digits; two could be fields such as `R1` and `R2`. If over half of the keys still differ
    without their digits, they are identifiers and are left out entirely. The array is None where a
    leaf is not numeric, or where a record lacks a field that other records have.
    """
    if (array := as_tensor(node)) is not None:
        yield name, array
    elif isinstance(node, dict):
        numbered = len(node) > 2 and all(re.search(r"\d", str(key)) for key in node)
        ids = numbered and 2 * len(set(map(_without_digits, node))) > len(node)
        for key, value in node.items():
            step = "" if ids else _without_digits(key) if numbered else str(key)
            yield from _walk(value, f"{name}.{step}".strip("."), in_record)
    elif isinstance(node, list | tuple) and (
        not in_record or any(isinstance(item, dict | Tensor) for item in node)
    ):
        items = [
            list(_walk(item, name, True)) if isinstance(item, dict) else [(name, as_tensor(item))]
            for item in node
        ]
        names = dict.fromkeys(path for item in items for path, array in item if array is not None)
        for item in items:
            yield from item
            yield from ((path, None) for path in names.keys() - dict(item).keys())
    else:
        yield name, None


def _stack(parts: list[Tensor | None]) -> Tensor:
    """Stack the items found under one path, or return a single item as it is.

    An item that is missing, or not of the commonest shape, becomes NaN and so an invalid row.
    """
    present = [part for part in parts if part is not None]
    shape = Counter(part.shape for part in present).most_common(1)[0][0]
    gap = present[0].new_full(shape, torch.nan)
    if len(parts) == 1:
        return present[0]
    return torch.stack([gap if p is None or p.shape != shape else p for p in parts])


class Choice(NamedTuple):
    """The array chosen from a file, with its name and the names of the `others`.

    `shifts` holds those other arrays `(n, 3)` whose names say that they are translations. An array
    that was put together from named columns has a `header`, and no name.
    """

    name: str
    array: Tensor
    others: list[str]
    shifts: dict[str, Tensor]
    header: list[str] | None = None


def _shifts(arrays: dict[str, Tensor], qualified: bool) -> dict[str, Tensor]:
    """Return the arrays that have the shape and the name of translations, as `(n, 3)`."""
    return {
        name: array.flatten(1)
        for name, array in arrays.items()
        if names_translations(name.rpartition(".")[2], qualified)
        and array.shape[1:] in [(3,), (3, 1), (1, 3)]
    }


def _arrays(node: Any, root: str = "") -> tuple[dict[str, Tensor], list[str]]:
    """Return the arrays under `node` by their paths, and the paths that hold no numbers."""
    groups: dict[str, list[Tensor | None]] = defaultdict(list)
    for name, part in _walk(node, root):
        groups[name].append(part)
    found = {
        name: _stack(parts)
        for name, parts in groups.items()
        if any(p is not None and p.numel() for p in parts)
    }
    return found, [name for name in groups if name not in found]


def by_field(records: list[dict[str, Any]], gap: object) -> dict[str, list[Any]]:
    """Return the values of each field, with `gap` where a record lacks it."""
    names = dict.fromkeys(name for row in records for name in row)
    return {name: [row.get(name, gap) for row in records] for name in names}


def named_columns(content: Any) -> Choice | None:
    """Return a list of records or a dict of columns as one array `(n, width)` with a header.

    The result is None unless the columns have one length and their names suggest a format. A
    coordinate is a column even if some of it is no number, so that those rows count as bad.
    """
    if isinstance(content, list) and content and all(isinstance(row, dict) for row in content):
        content = by_field(content, None)
    if not isinstance(content, dict):
        return None
    found, single = {}, coordinates(list(map(str, content)))
    for i, (name, value) in enumerate(content.items()):
        array = as_tensor(value)
        if array is None and i in single and isinstance(value, list | np.ndarray):
            array = as_tensor(
                [number(str(cell)) for cell in np.atleast_1d(np.array(value, object))]
            )
        if array is not None and array.dim() == 1:
            found[str(name)] = array.double()
    if len({len(column) for column in found.values()}) != 1 or not any(candidates(list(found))):
        return None
    rest = _arrays({name: value for name, value in content.items() if str(name) not in found})[0]
    table = torch.stack(list(found.values()), -1)
    return Choice("", table, list(rest), _shifts(rest, False), list(found))


def choose_array(content: Any, key: str | None, path: Path) -> Choice:
    """Choose the array that holds the points, or raise an error if several could.

    `key`, if given, must be an array's dotted path or a run of whole keys within it. Beside a stack
    of matrices, a table is a candidate only if it has as many rows and 4, 7 or 9 columns: the
    widths of a quaternion, a translation with a quaternion, and a flattened rotation matrix.
    """
    direct = isinstance(content, dict) and key in content
    found, unread = _arrays(content[key], key or "") if direct else _arrays(content)
    if not found:
        raise ValueError(f"{path} holds no rectangular array of real numbers")
    named = [name for name in found if key is None or f".{key}." in f".{name}."]
    tables = all(found[name].dim() < 3 for name in named)
    shifts = _shifts({name: found[name] for name in named}, qualified=tables)
    if any(found[name].dim() > 1 for name in named if name not in shifts):
        named = [name for name in named if name not in shifts]
    lengths = {len(found[name]) for name in named if found[name].dim() >= 3}

    def likely(array: Tensor) -> bool:
        """Return whether the array is a stack of matrices or a table that could hold points."""
        rows = array.dim() == 2 and (
            not lengths or (len(array) in lengths and array.shape[1] in (4, 7, 9))
        )
        return array.dim() >= 3 or rows

    best = [name for name in named if likely(found[name])] or named
    if len(best) != 1:
        raise ValueError(f"{path} holds the arrays {', '.join(list(found)[:12])}: choose with key=")
    (name,) = best
    shifts = {other: shift for other, shift in shifts.items() if other != name}
    lost = [other for other in unread if names_translations(other.rpartition(".")[2])]
    return Choice(name, found[name], [*lost, *(other for other in found if other != name)], shifts)
