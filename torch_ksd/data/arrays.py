"""Arrays from NumPy's, torch's and JSON files. None of them may run code as it loads."""

import io
import json
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_ksd.data.text import MAX_BYTES, decode, read_bytes

SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".json")


def load(path: Path) -> Any:
    """The file's content: an array, or lists and dicts."""
    kind, raw = path.suffix.lower(), read_bytes(path)
    text = decode(raw, path) if kind == ".json" else ""
    try:
        if kind == ".json":
            return json.loads(text, object_pairs_hook=_unique)
        if raw.startswith(b"PK"):
            size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist())
            if size > MAX_BYTES:
                raise ValueError(f"unpacked, it is larger than the limit of {MAX_BYTES >> 20} MiB")
        if kind in (".pt", ".pth"):
            return torch.load(io.BytesIO(raw), "cpu", weights_only=True)
        content = np.load(io.BytesIO(raw), allow_pickle=False)
        return content if isinstance(content, np.ndarray) else dict(content)
    except Exception as error:  # each loader raises whatever a wrong file happens to trip
        pickled = "pickle" in f"{type(error).__name__} {error}".lower().replace(
            "pickling", "pickle"
        )
        cause = (
            "it holds something other than plain arrays" if pickled else str(error).split("\n")[0]
        )
        raise ValueError(f"{path} is not a readable {kind} file: {cause}") from None


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(entries := dict(pairs)) < len(pairs):
        raise ValueError("an object has the same key twice")
    return entries


def as_tensor(value: Any) -> Tensor | None:
    """Real numbers of a rectangular shape, in float32 if they were no wider, else in float64."""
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


def _arrays(node: Any, name: str) -> Iterator[tuple[str, Tensor]]:
    """Each array with the nearest key above it that is a name, and not an item's id."""
    if (array := as_tensor(node)) is not None:
        yield name, array
    elif isinstance(node, dict):
        by_id = all(re.search(r"\d", str(key)) for key in node) and len(node) > 2
        for key, value in node.items():
            yield from _arrays(value, name if by_id else str(key))
    elif isinstance(node, list | tuple):
        for value in node:
            if as_tensor(value) is None and not isinstance(value, dict):
                return (yield name, torch.empty(0))  # a damaged item must not pass unseen
        for value in node:
            yield from _arrays(value, name)
    elif node is None or isinstance(node, str):
        yield name, torch.empty(0)


def choose_array(content: Any, key: str | None, path: Path) -> tuple[str, Tensor]:
    """The array called `key`, or else the only stack of matrices, or else the only table."""
    groups: dict[str, list[Tensor]] = defaultdict(list)
    direct = isinstance(content, dict) and key in content
    for name, array in _arrays(content[key], key or "") if direct else _arrays(content, ""):
        groups[name].append(array)
    ranks = {
        name: max(part.dim() for part in parts) + (len(parts) > 1)
        for name, parts in groups.items()
        if any(part.numel() > 0 for part in parts)
    }
    if not ranks:
        raise ValueError(f"{path} holds no rectangular array of real numbers")
    best = [name for name, rank in ranks.items() if rank == min(max(ranks.values()), 3)] or list(
        ranks
    )
    if key not in ranks and (key is not None or len(best) > 1):
        raise ValueError(f"{path} holds the arrays {', '.join(list(ranks)[:12])}: choose with key=")
    name = best[0] if key is None else key
    parts = groups[name]
    for i, part in enumerate(parts):
        if part.shape != parts[0].shape:
            raise ValueError(
                f"{path}: items 0 and {i} of {name or 'the list'} are not arrays of one shape"
            )
    return name, parts[0] if len(parts) == 1 else torch.stack(parts)
