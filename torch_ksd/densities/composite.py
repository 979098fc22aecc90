"""Densities made of others: independent parts, and mixtures."""

from collections.abc import Sequence
from functools import reduce

import geoopt
import torch
from torch import Tensor

from torch_ksd._tensors import check_weights, pad_right
from torch_ksd.densities.base import Density
from torch_ksd.densities.family import Parametric, parameter, require
from torch_ksd.manifolds.se import SE, join_blocks, make_pose, split_pose
from torch_ksd.manifolds.so import SO


def _layout(parts: Sequence[Density]) -> tuple[list[torch.Size], Tensor]:
    """The parts' point shapes, and zeros of their common batch shape, dtype and device."""
    if not parts or not all(isinstance(part, Density) for part in parts):
        raise TypeError("expected one Density or more")
    shapes = [part.point_shape for part in parts if part.point_shape is not None]
    if len(shapes) < len(parts):
        raise ValueError("every part needs a known point shape: pass point_shape= to its Density")
    batches = {part.batch_shape for part in parts} - {torch.Size()}
    if len(batches) > 1:
        raise ValueError(
            f"batched parts must share one batch shape, got {sorted(map(list, batches))}"
        )
    dtype = reduce(torch.promote_types, [part.dtype for part in parts])
    batch = batches.pop() if batches else ()
    return shapes, torch.zeros((*batch, 1), dtype=dtype, device=parts[0].device)


class _Composite(Parametric):
    parameters = {"_zeros": 1}

    def like(self) -> Tensor:
        return torch.empty((), dtype=self.dtype, device=self.device)  # a user's part may need it

    def _draw_part(self, part: Density, count: int, generator: torch.Generator | None) -> Tensor:
        """`(*batch, count, *point)`, independent across a batch that the part does not have."""
        shape = (count,) if part.batch_shape else (*self.batch_shape, count)
        return part.sample(shape, generator).to(self.dtype)

    def _spread(self, x: Tensor) -> Tensor:
        """`x` with one point for each density, so that unbatched parts give full shapes."""
        x, zeros = self.against(x, "_zeros")
        return x + pad_right(zeros, zeros.dim() - 1 + self.fields.point_ndim)


class _Independent(_Composite):
    """Parts that each see their own block of a point. A subclass says how points split and join."""

    parts: Sequence[Density]

    def _split(self, x: Tensor) -> Sequence[Tensor]:
        raise NotImplementedError

    def _join(self, blocks: Sequence[Tensor], tangent: bool = False) -> Tensor:
        raise NotImplementedError

    def _pairs(self, x: Tensor) -> list[tuple[Density, Tensor]]:
        return list(zip(self.parts, self._split(self._spread(x)), strict=True))

    @property
    def mode(self) -> Tensor:
        modes = [
            part.mode.expand(*self.batch_shape, *(part.point_shape or ())) for part in self.parts
        ]
        return self._join(modes)

    @property
    def exactly_normalised(self) -> bool:
        return all(part.exactly_normalised for part in self.parts)

    @property
    def log_normalizer(self) -> Tensor:
        return reduce(torch.add, [part.log_normalizer for part in self.parts])

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        return reduce(torch.add, [part.unnormalized_log_prob(y) for part, y in self._pairs(x)])

    def log_prob(self, x: Tensor) -> Tensor:
        pairs = self._pairs(self.fields.checked(x, "x"))
        return reduce(torch.add, [part.log_prob(y) for part, y in pairs])

    def gradient(self, x: Tensor) -> Tensor:
        return self._join([part.gradient(y) for part, y in self._pairs(x)], tangent=True)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._join([self._draw_part(part, count, generator) for part in self.parts])


class ProductDensity(_Independent):
    """Independent densities, on the `geoopt.ProductManifold` of their manifolds."""

    def __init__(self, *parts: Density) -> None:
        self.parts = parts
        self.shapes, zeros = _layout(parts)
        manifolds = [part.manifold for part in parts]
        manifold = geoopt.ProductManifold(*zip(manifolds, map(tuple, self.shapes), strict=True))
        super().__init__(manifold, (manifold.n_elements,), _zeros=zeros)

    def _split(self, x: Tensor) -> Sequence[Tensor]:
        return [self.manifold.take_submanifold_value(x, i) for i in range(len(self.parts))]

    def _join(self, blocks: Sequence[Tensor], tangent: bool = False) -> Tensor:
        return torch.cat([b.flatten(-len(s)) for b, s in zip(blocks, self.shapes, strict=True)], -1)


class RotationTranslation(_Independent):
    """Poses on `SE(N, length_scale)` with independent `rotation` and world-frame `translation`."""

    def __init__(self, rotation: Density, translation: Density, length_scale: float = 1.0) -> None:
        self.rotation, self.translation = self.parts = rotation, translation
        self.length_scale = length_scale
        shapes, zeros = _layout(self.parts)
        n = shapes[0][0]
        euclidean = isinstance(translation.manifold, geoopt.Euclidean)
        if not isinstance(rotation.manifold, SO) or not euclidean or shapes[1] != (n,):
            raise ValueError(
                f"expected densities on SO(N) and on R^N, got {rotation!r} with points "
                f"{list(shapes[0])} and {translation!r} with points {list(shapes[1])}"
            )
        super().__init__(SE(n, length_scale), (n + 1, n + 1), _zeros=zeros)

    def _split(self, x: Tensor) -> Sequence[Tensor]:
        return split_pose(x)

    def _join(self, blocks: Sequence[Tensor], tangent: bool = False) -> Tensor:
        return join_blocks(*blocks) if tangent else make_pose(*blocks)


class Mixture(_Composite):
    """Σ_k `weights`_k p_k/Z_k over `components` on one manifold; the weights are equal by default.

    Weights mean nothing without the components' normalisers Z_k. They are each component's
    `log_normalizer`, unless `log_normalizers` `(..., K)` gives them up to a common constant.
    """

    parameters = {"_zeros": 1, "weights": 1, "log_normalizers": 1}
    weights: Tensor
    log_normalizers: Tensor

    def __init__(
        self,
        components: Sequence[Density],
        weights: Tensor | Sequence[float] | None = None,
        log_normalizers: Tensor | Sequence[float] | None = None,
    ) -> None:
        self.components = list(components)
        shapes, zeros = _layout(self.components)
        if len({(c.fields.space, shape) for c, shape in zip(components, shapes, strict=True)}) > 1:
            raise ValueError(f"the components must lie on one space, got {self.components}")
        self._normalised = log_normalizers is None
        if log_normalizers is None:
            try:
                own = [c.log_normalizer + zeros[..., 0] for c in self.components]
            except NotImplementedError as error:
                raise ValueError(f"{error}: pass log_normalizers to Mixture") from None
            log_normalizers = torch.stack(own, -1)
        given = {"weights": [1] * len(shapes) if weights is None else weights}
        given["log_normalizers"] = log_normalizers
        values = {}
        for name, value in given.items():
            values[name] = parameter(torch.as_tensor(value, dtype=zeros.dtype), 1, name)
            if values[name].shape[-1] != len(shapes):
                raise ValueError(f"{name} must have one entry for each of {len(shapes)} components")
        check_weights(values["weights"], "weights")
        total = values["weights"].sum(-1, keepdim=True)
        require(total[..., 0] > 0, "weights", "positive somewhere")
        values["weights"] = values["weights"] / total
        super().__init__(components[0].manifold, shapes[0], _zeros=zeros, **values)
        if zeros.dim() > 1 and zeros.shape[:-1] != self.batch_shape:
            raise ValueError("batched weights must have the batched components' batch shape")

    @property
    def mode(self) -> Tensor:
        return self.numerical_mode()

    @property
    def exactly_normalised(self) -> bool:
        return self._normalised and all(c.exactly_normalised for c in self.components)

    @property
    def log_normalizer(self) -> Tensor:
        if not self._normalised:
            raise NotImplementedError("a Mixture with given log_normalizers has no known one")
        return torch.zeros_like(self.weights[..., 0])

    def _joint(self, x: Tensor) -> Tensor:
        x, weights, log_normalizers = self.against(self._spread(x), "weights", "log_normalizers")
        values = torch.stack([c.unnormalized_log_prob(x) for c in self.components], -1)
        log_weights = (
            weights.masked_fill(weights == 0, 1).log().masked_fill(weights == 0, -torch.inf)
        )
        return values + log_weights - log_normalizers

    def responsibilities(self, x: Tensor) -> Tensor:
        """The probability of each component given each point, `(..., K)`."""
        return self._joint(x).softmax(-1)

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        return self._joint(x).logsumexp(-1)

    def gradient(self, x: Tensor) -> Tensor:
        x = self._spread(x)
        terms = []
        for component, share in zip(
            self.components, self.responsibilities(x).unbind(-1), strict=True
        ):
            share = pad_right(share, x.dim())
            terms.append(share * component.gradient(x).masked_fill(share == 0, 0))
        return reduce(torch.add, terms)

    def draw(self, count: int, generator: torch.Generator | None) -> Tensor:
        labels = torch.multinomial(self.rows(self.weights, 1), count, True, generator=generator)
        draws = torch.stack([self._draw_part(c, count, generator) for c in self.components])
        index = pad_right(labels.view(1, *self.batch_shape, count), draws.dim())
        return draws.take_along_dim(index, 0)[0]
