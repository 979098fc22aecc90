"""A weighted sum of densities."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torch_ksd._utils import check_weights, flatten_batch, pad_right
from torch_ksd.distributions.density import Density
from torch_ksd.distributions.parametric import parameter, require
from torch_ksd.distributions.peaks import Modes, check_modes, merged
from torch_ksd.distributions.product import Compound, common_layout
from torch_ksd.distributions.uniform import Uniform


def _log(weights: Tensor) -> Tensor:
    """The logarithm, with a finite gradient where a weight is zero."""
    return weights.masked_fill(weights == 0, 1).log().masked_fill(weights == 0, -torch.inf)


class Mixture(Compound):
    """Σ_k `weights`_k p_k/Z_k over `components` on one manifold; the weights are equal by default.

    Weights mean nothing without the components' normalisers Z_k. They are each component's
    `log_normalizer`, unless `log_normalizers` `(..., K)` gives them up to a common constant.

    >>> poles = [tk.VonMisesFisher([0.0, 0.0, 9.0]), tk.VonMisesFisher([0.0, 0.0, -9.0])]
    >>> tk.Mixture(poles, [0.7, 0.3]).sample(100).shape
    torch.Size([100, 3])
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
        shapes, zeros = common_layout(self.components)
        if len({c.fields.space for c in components}) > 1 or any(s != shapes[0] for s in shapes):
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

    @torch.no_grad()
    def modes(self, k: int, separation: float = 15.0) -> Modes:
        """Those of the components, joined where they are close. A uniform one is background."""
        check_modes(k, separation)
        axis, pieces = len(self.batch_shape), []
        for component, weight in zip(self.components, self.weights.unbind(-1), strict=True):
            if not isinstance(component, Uniform):
                points, masses, covariances = component.modes(k, separation)
                shapes = self.point_shape, covariances.shape[-2:]
                points, covariances = (
                    part.expand(*self.batch_shape, k, *shape).to(self.dtype)
                    for part, shape in zip((points, covariances), shapes, strict=True)
                )
                pieces.append((points, masses * weight.unsqueeze(-1), covariances))
        if not pieces:
            raise NotImplementedError(f"{self!r} is uniform, so it has no modes")
        columns = (torch.cat(column, axis) for column in zip(*pieces, strict=True))
        flat = Modes._make(flatten_batch(column, axis) for column in columns)
        found = merged(self.fields, flat, k, separation)
        return Modes._make(map(self.unflattened, found))

    def _tempered(self, temperature: float) -> Density:
        """Each component is widened, and keeps its weight."""
        parts = [component.tempered(temperature) for component in self.components]
        if not self._normalised or not (
            self.fields.compact or all(part.exactly_normalised for part in parts)
        ):
            return super()._tempered(temperature)
        return Mixture(parts, self.weights)

    @property
    def sampled_exactly(self) -> bool:
        return all(component.sampled_exactly for component in self.components)

    @property
    def exactly_normalised(self) -> bool:
        return self._normalised and all(c.exactly_normalised for c in self.components)

    @property
    def log_normalizer(self) -> Tensor:
        if not self._normalised:
            raise NotImplementedError("a Mixture with given log_normalizers has no known one")
        return torch.zeros_like(self.weights[..., 0])

    def _joint(self, x: Tensor) -> Tensor:
        """The log-density of each point together with each component, `(..., K)`."""
        x, weights, log_normalizers = self.broadcast(
            self._one_point_each(x), "weights", "log_normalizers"
        )
        values = torch.stack([c.unnormalized_log_prob(x) for c in self.components], -1)
        return values + _log(weights) - log_normalizers

    def responsibilities(self, x: Tensor) -> Tensor:
        """The probability of each component given each point, `(..., K)`."""
        return self._joint(x).softmax(-1)

    def part_memberships(self, x: Tensor) -> Tensor | None:
        peaks = all(component.has_one_mode for component in self.components)
        return self.responsibilities(x.to(self.chain_dtype)).to(x) if peaks else None

    def unnormalized_log_prob(self, x: Tensor) -> Tensor:
        return self._joint(x).logsumexp(-1)

    def log_prob(self, x: Tensor) -> Tensor:
        if not self._normalised:
            return super().log_prob(x)
        x, weights = self.broadcast(self._one_point_each(self.fields.checked(x, "x")), "weights")
        values = torch.stack([component.log_prob(x) for component in self.components], -1)
        return (values + _log(weights)).logsumexp(-1)

    def gradient(self, x: Tensor) -> Tensor:
        x = self._one_point_each(x)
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
