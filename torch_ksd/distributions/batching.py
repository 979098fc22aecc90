"""What makes a batch of densities a value like a tensor: indexing, joining, moving, detaching.

Indexing, `cat` and `stack` are all done on a tensor of row numbers, so they have exactly a tensor's
rules. One method, `gathered`, then picks those rows of every parameter.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, wraps
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map

from torch_ksd._utils import has_float64, is_built_in, on_cpu, widen

_Batch = TypeVar("_Batch", bound="Batched")
_Method = TypeVar("_Method", bound=Callable[..., Tensor])
_COMMON = ("batch_shape", "dtype", "device", "manifold", "fields", "point_shape", "shapes")


class Batched:
    """The base of `Density`. A subclass names the tensors whose leading axes are `batch_shape`."""

    batch_shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    _source: Any = None  # a prediction's outputs with their head, if only those can be indexed

    def batched_names(self) -> Iterable[str]:
        return ()

    def __getstate__(self) -> dict[str, Any]:
        """A source's head may hold a lambda, which would keep the density from being pickled."""
        kept = self._source is not None and not hasattr(self._source.head, "family")
        dropped = ("_search",) if kept else ("_search", "_source")
        return {name: value for name, value in vars(self).items() if name not in dropped}

    def _attributes(self) -> dict[str, Any]:
        """Those that define it, without what it has only cached."""
        kind = type(self)
        return {
            name: value
            for name, value in vars(self).items()
            if name not in (*_COMMON, "_source")
            and not isinstance(getattr(kind, name, None), cached_property)
        }

    def can_gather(self) -> bool:
        """Whether it is known which of its tensors have the batch's axes."""
        names = list(self.batched_names())
        rest = tree_leaves([v for name, v in self._attributes().items() if name not in names])
        parts = [each for each in rest if isinstance(each, Batched) and each.batch_shape]
        return (
            (bool(names) or is_built_in(type(self)))
            and vars(self).get("_log_prob") is None
            and not any(isinstance(each, Tensor) for each in rest)
            and all((part._source or part).can_gather() for part in parts)
        )

    def gathered(self, batches: Sequence[Self], rows: Tensor) -> Self:
        """The densities `rows`, counted through all the `batches`, of which this is the first."""
        if not all(each.can_gather() for each in batches):
            raise TypeError(
                f"{self!r} cannot be indexed or joined, since a function or an undeclared tensor "
                "holds its batch. Take it from KSDLoss.density, or make it a Family"
            )

        def gather(name: str, first: Any, *others: Any) -> Any:
            values = [first, *others]
            if isinstance(first, Tensor):
                pairs = zip(values, batches, strict=True)
                return take_rows([flat_rows(value, p.batch_shape) for value, p in pairs], rows)
            if isinstance(first, Batched):
                return _gathered_parts(values, batches, rows)
            if any(other != first for other in others):
                raise ValueError(f"the densities differ in {name}, so they cannot be joined")
            return first

        result = object.__new__(type(self))
        vars(result).update({k: v for k, v in vars(self).items() if k in _COMMON})
        for name in self._attributes():
            values = [vars(each)[name] for each in batches]
            vars(result)[name] = tree_map(lambda *x, name=name: gather(name, *x), *values)
        result.batch_shape = rows.shape
        return result

    def __getitem__(self, key: Any) -> Self:
        """The densities that `key` picks from the batch, as it would from a tensor."""
        return _picked([self], lambda rows: rows[0][key])

    def __iter__(self) -> Iterator[Self]:
        if not self.batch_shape:
            raise TypeError(f"{self!r} has no batch axis to iterate over")
        return (self[i] for i in range(self.batch_shape[0]))

    def reshaped(self, batch_shape: Sequence[int]) -> Self:
        same = self.batch_shape == tuple(batch_shape)
        return self if same else _picked([self], lambda rows: rows[0].reshape(batch_shape))

    def expanded(self, batch_shape: Sequence[int], name: str) -> Self:
        """Broadcast against the `batch_shape` of the argument called `name`."""
        shape = common_batch({"the density": self.batch_shape, name: batch_shape})
        same = self.batch_shape == shape
        return self if same else _picked([self], lambda rows: rows[0].expand(shape))

    def alike(self, other: "Batched") -> "Batched":
        """`other` in a form that can be joined with this one, if it has such."""
        return other

    def _with_tensors(self, change: Callable[[Any], Any]) -> Self:
        if self._source is not None:
            return cast(Self, self._source._with_tensors(change))
        result = copy.copy(self)
        kept = {name: value for name, value in vars(self).items() if isinstance(value, torch.Size)}
        vars(result).update(tree_map(change, vars(self)) | kept)
        return result

    def detach(self) -> Self:
        """A copy whose parameters have no gradient. A `log_prob` function stays as it is."""
        return self._with_tensors(lambda x: x.detach() if isinstance(x, Tensor | Batched) else x)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """A copy on another device or in another dtype, with the arguments of `Tensor.to`.

        A `log_prob` module is copied and moved. A plain function cannot be, so it must follow the
        device of its points by itself.
        """
        target = torch.empty(0, dtype=self.dtype, device=self.device).to(*args, **kwargs)
        dtype, device = widen(target).dtype, target.device

        def move(value: Any) -> Any:
            if isinstance(value, Tensor):
                kind = dtype if value.is_floating_point() else value.dtype
                return (
                    value.to(device).to(kind) if has_float64(device) else value.to(kind).to(device)
                )
            if isinstance(value, nn.Module) and value.state_dict():
                return copy.deepcopy(value).to(device, dtype)
            return value.to(device, dtype) if isinstance(value, Batched) else value

        moved = self._with_tensors(move)
        moved.dtype, moved.device = dtype, device
        return moved

    def per_point(self, value: Tensor, ndim: int) -> Tensor:
        """`value` `(*batch_shape, ...)`, with an axis for the sample if the points have one.

        `ndim` is the number of the points' leading axes.
        """
        return value.unsqueeze(len(self.batch_shape)) if ndim > len(self.batch_shape) else value

    def unflattened(self, value: Tensor) -> Tensor:
        """`value` `(B, ...)` as `(*batch_shape, ...)`."""
        return value.reshape((*self.batch_shape, *value.shape[1:]))

    def by_density(self, values: Tensor, tail: int) -> tuple[Tensor, torch.Size]:
        """`values` for points, with `tail` more axes, as `(B, n, ...)`; and the points' shape."""
        split = values.dim() - tail
        if split <= len(self.batch_shape):  # one point for each density
            shape = torch.broadcast_shapes(values.shape[:split], self.batch_shape)
            outer, inner = 1, 1
        else:
            shape = torch.broadcast_shapes(values.shape[:split], (*self.batch_shape, 1))
            outer, inner = shape[: -len(self.batch_shape) - 1].numel(), shape[-1]
        rest, own = values.shape[split:], len(self.batch_shape)
        spread = shape[len(shape) - own - (split > own) :][:own]
        # Points that meet an axis of length one join the sample of that axis's one density.
        values = values.expand((*shape, *rest)).reshape(outer, *spread, inner, *rest)
        values = values.permute(*self._order(spread), *range(own + 2, values.dim()))
        count = outer * inner * (spread.numel() // max(self.batch_shape.numel(), 1))
        return values.reshape(self.batch_shape.numel(), count, *rest), shape

    def by_point(self, values: Tensor, shape: torch.Size) -> Tensor:
        """The inverse of `by_density`, for one value a point."""
        own = len(self.batch_shape)
        sizes = [1, *shape, 1]
        if len(shape) > own:
            sizes = [shape[: -own - 1].numel(), *shape[len(shape) - own - 1 :]]
        order = self._order(sizes[1:-1])
        values = values.reshape([sizes[axis] for axis in order])
        return values.permute([order.index(axis) for axis in range(own + 2)]).reshape(shape)

    def _order(self, spread: Sequence[int]) -> list[int]:
        """The axes of `(outer, *spread, inner)`: first those that are really the batch's."""
        first = [1 + axis for axis, size in enumerate(spread) if size == self.batch_shape[axis]]
        return first + [axis for axis in range(len(spread) + 2) if axis not in first]


def common_batch(shapes: Mapping[str, Sequence[int]]) -> torch.Size:
    """The broadcast of named batch shapes, or an error that names them."""
    try:
        return torch.broadcast_shapes(*map(tuple, shapes.values()))
    except RuntimeError:
        listed = ", ".join(f"{name} {list(shape)}" for name, shape in shapes.items())
        raise ValueError(f"the batch shapes do not broadcast: {listed}") from None


def flat_rows(value: Tensor, batch_shape: torch.Size) -> Tensor:
    return value.reshape(batch_shape.numel(), *value.shape[len(batch_shape) :])


def take_rows(values: Sequence[Tensor], rows: Tensor) -> Tensor:
    return (values[0] if len(values) == 1 else torch.cat(list(values)))[rows]


def _numbered(batches: Sequence[Batched]) -> list[Tensor]:
    """For each batch, the numbers of its rows, in its own shape."""
    sizes = [each.batch_shape.numel() for each in batches]
    numbers = torch.arange(sum(sizes), device=batches[0].device).split(sizes)
    return [rows.view(each.batch_shape) for rows, each in zip(numbers, batches, strict=True)]


def _gathered_parts(parts: Sequence[Batched], owners: Sequence[Batched], rows: Tensor) -> Batched:
    """`gathered` for the parts of compound densities. A part with no batch serves every row."""
    first = parts[0]
    constant = all(value is None for p in parts for value in p._attributes().values())  # uniform
    # But that of a single density gains the new axes with it, if it can.
    follows = not owners[0].batch_shape and (first._source or first).can_gather()
    shared = all(p is first for p in parts) and not follows
    if not any(part.batch_shape for part in parts) and (constant or shared):
        return first

    def choose(numbers: list[Tensor]) -> Tensor:
        spread = [n.expand(p.batch_shape).flatten() for n, p in zip(numbers, owners, strict=True)]
        return take_rows(spread, rows)

    return _picked(parts, choose)


def _picked(batches: Sequence[_Batch], choose: Callable[[list[Tensor]], Tensor]) -> _Batch:
    """The densities whose row numbers `choose` picks from those of the `batches`."""
    if len(batches) == 0 or not all(isinstance(each, Batched) for each in batches):
        raise TypeError("expected a list of one density or more")
    for model in {type(each): each for each in batches}.values():
        batches = [cast(_Batch, model.alike(each)) for each in batches]
    own: list[Any] = [each if each._source is None else each._source for each in batches]
    kinds = {(type(p), p.fields.space, p.point_shape, p.dtype, p.device) for p in own}
    if len(kinds) > 1:
        raise ValueError(
            "densities can be joined only if they have one family, space, dtype and device; got "
            + ", ".join(dict.fromkeys(f"{p!r} in {p.dtype} on {p.device}" for p in own))
        )
    result: _Batch = own[0].gathered(own, choose(_numbered(own)))
    return result


def cat(predictions: Sequence[_Batch], dim: int = 0) -> _Batch:
    """Batches of densities of one family, joined along their batch axis `dim` as by `torch.cat`.

    >>> p = tk.KSDLoss().density(torch.randn(5, 9))
    >>> tk.cat([p, p[:2]]).batch_shape
    torch.Size([7])

    Args:
        predictions: The batches. Mixtures may differ in their number of components.
        dim: The axis to join.
    """
    return _picked(predictions, lambda rows: torch.cat(rows, dim))


def stack(predictions: Sequence[_Batch], dim: int = 0) -> _Batch:
    """Batches of densities of one family, joined along a new batch axis as by `torch.stack`.

    >>> p = tk.KSDLoss().density(torch.randn(5, 9))
    >>> tk.stack([p, p.tempered(2.0)], 1).batch_shape
    torch.Size([5, 2])

    Args:
        predictions: The batches, which have one shape.
        dim: Where the new axis goes.
    """
    return _picked(predictions, lambda rows: torch.stack(rows, dim))


def needs_float64(method: _Method) -> _Method:
    """Makes a density's method compute on the CPU, if the density's own device has no float64."""

    def seeded(value: Any) -> Any:
        if not isinstance(value, torch.Generator) or value.device.type == "cpu":
            return value
        seed = torch.randint(2**31 - 1, (), generator=value, device=value.device)
        return torch.Generator().manual_seed(int(seed))

    @wraps(method)
    def wrapped(self: Any, *args: Any, **kwargs: Any) -> Tensor:
        if has_float64(self.device) or self._log_prob is not None:
            return method(self, *args, **kwargs)
        args, kwargs = tree_map(seeded, on_cpu((args, kwargs)))
        return method(self.to("cpu"), *args, **kwargs).to(self.device)

    return cast(_Method, wrapped)
