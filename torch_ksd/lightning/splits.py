"""Dividing a user's rows among training, validation and testing."""

import warnings

import numpy as np
import torch
from torch import Tensor

SPLITS = ("train", "val", "test")
_SPELLINGS = {
    "train": 0,
    "training": 0,
    "val": 1,
    "valid": 1,
    "validation": 1,
    "test": 2,
    "testing": 2,
}


def by_fractions(
    groups: np.ndarray,
    val_fraction: float,
    test_fraction: float,
    shuffle: bool,
    seed: int,
    objects: Tensor | None = None,
) -> Tensor:
    """Each row's place in `SPLITS`. The fractions are of the `groups` `(n,)`, which stay whole.

    The groups come in the order of their first rows, or with `shuffle` at random. If that would
    leave one of the rows' `objects` out of a split, each object's groups are divided on their own.
    """
    first, member = np.unique(groups, return_index=True, return_inverse=True)[1:]
    count, fractions = len(first), (val_fraction, test_fraction)
    sizes = _sizes(count, fractions, at_least_one=count < len(groups))
    if min(fractions) < 0 or sizes[0] < 1:
        unit = "rows" if count == len(groups) else "groups, of which each split takes one or more,"
        raise ValueError(
            f"val_fraction {val_fraction} and test_fraction {test_fraction} must be at least 0, "
            f"and leave some of the {count} {unit} to train on"
        )
    order = torch.from_numpy(first.argsort())
    if shuffle:
        order = order[torch.randperm(count, generator=torch.Generator().manual_seed(seed))]
    turns = order.argsort()[member]  # when each row's group is dealt out
    places = torch.arange(3).repeat_interleave(torch.tensor(sizes))[turns]
    if objects is not None:
        apart = _by_object(turns, objects, fractions)
        gaps = [[len(_absent(objects, p == i)) for i in range(3)] for p in (apart, places)]
        if gaps[0] < gaps[1] and set(apart.tolist()) >= set(places.tolist()):
            places = apart
    for i, fraction in enumerate(fractions, 1):
        if fraction > 0 and not (places == i).any():
            warnings.warn(f"{SPLITS[i]}_fraction {fraction} of {count} rows is none", stacklevel=1)
        elif fraction > 0 and objects is not None:
            _warn_of_absent(objects, places == i, SPLITS[i])
    return places


def _sizes(count: int, fractions: tuple[float, float], at_least_one: bool) -> list[int]:
    val, test = (max(round(share * count), at_least_one and share > 0) for share in fractions)
    return [count - val - test, int(val), int(test)]


def _by_object(turns: Tensor, objects: Tensor, fractions: tuple[float, float]) -> Tensor:
    """A group that shows several objects counts for the rarest. Training is served first."""
    _, kinds, counts = objects.unique(return_inverse=True, return_counts=True)
    rarity = counts.argsort(stable=True).argsort()[kinds]
    owners = rarity.new_zeros(int(turns.max()) + 1)
    owners.scatter_reduce_(0, turns, rarity, "amin", include_self=False)
    places = torch.zeros_like(owners)
    for owner in owners.unique():
        count = int((owners == owner).sum())
        train, val, _ = _sizes(count, fractions, at_least_one=True)
        ends = max(train, 1) + torch.tensor([0, val])
        places[owners == owner] = torch.bucketize(torch.arange(count), ends, right=True)
    return places[turns]


def _absent(objects: Tensor, rows: Tensor) -> list[int]:
    return sorted(set(objects.unique().tolist()) - set(objects[rows].unique().tolist()))


def _warn_of_absent(objects: Tensor, rows: Tensor, split: str) -> None:
    """Name the `objects` of which the `rows` of a split hold none."""
    if absent := _absent(objects, rows):
        names = ", ".join(map(str, absent))
        warnings.warn(f"the {split} split has no item of object {names}", stacklevel=1)


def rows_by_split(places: Tensor, objects: Tensor | None) -> dict[str, Tensor]:
    """The rows of each split, from their `places`. Training should see all `objects`."""
    if objects is not None:
        _warn_of_absent(objects, places == 0, "train")
    return {split: (places == i).nonzero()[:, 0] for i, split in enumerate(SPLITS)}


def by_names(names: np.ndarray, column: str) -> Tensor:
    """Each row's place in `SPLITS`, from a column that names it."""
    words = [str(name).strip().lower() for name in names]
    if unknown := set(words) - _SPELLINGS.keys():
        raise ValueError(f"{column} must hold train, val or test, but holds {min(unknown)!r}")
    return torch.tensor([_SPELLINGS[word] for word in words])
