"""The two-sample test by the maximum mean discrepancy."""

from functools import partial

import geoopt
import torch
from torch import Tensor

from torch_ksd._utils import accumulator, check_choice, full_precision
from torch_ksd.geometry import checked_points, killing_fields, widths
from torch_ksd.inference.gof.resampling import check_draws, effective_size
from torch_ksd.inference.gof.result import GofResult, conclude
from torch_ksd.inference.gof.width_search import aggregated, sharpness_grid
from torch_ksd.stein.dense import SteinKernel, stretches
from torch_ksd.stein.kernels import Kernel
from torch_ksd.stein.operators import plain_gram
from torch_ksd.stein.sample import ResultFormat


@torch.no_grad()
def two_sample_test(
    manifold: geoopt.Manifold,
    x: Tensor,
    y: Tensor,
    generator: torch.Generator | None = None,
    *,
    kernel: Kernel | None = None,
    width: str = "fixed",
    resamples: int = 999,
) -> GofResult:
    """Test that `x` `(..., n, *point)` and `y` `(..., m, *point)` come from one distribution.

    The null is by permutation, so it is exact for independent points, tied or not. The options are
    those of `gof_test`; `width` is `"fixed"` or `"aggregate"`.

    >>> x, y = (tk.VonMisesFisher([0.0, 0.0, kappa]).sample(100) for kappa in (2.0, 20.0))
    >>> bool(tk.two_sample_test(geoopt.Sphere(), x, y).pvalue < 0.01)
    True

    Args:
        manifold: The space of the points, such as `SO(3)` or `geoopt.Sphere()`.
        x: One sample.
        y: The other, which may have another length.
        generator: The source of random numbers; by default torch's global one.
        kernel: As for `gof_test`.
        width: `"fixed"` or `"aggregate"`, as for `gof_test`.
        resamples: The number of permutations.
    """
    check_choice("width", width, ("fixed", "aggregate"))
    check_draws(resamples, generator)
    fields = killing_fields(manifold)
    x, y = checked_points(fields, x, None)[0], checked_points(fields, y, None, name="y")[0]
    axis = x.dim() - fields.point_ndim - 1
    if x.shape[:axis] != y.shape[:axis] or x.shape[axis + 1 :] != y.shape[axis + 1 :]:
        raise ValueError(f"x {list(x.shape)} and y {list(y.shape)} may differ only in their length")
    n, m = x.shape[axis], y.shape[axis]
    for name, count in [("x", n), ("y", m)]:
        effective_size(torch.ones(1, count), name)
    pooled = torch.cat([x, y], axis)
    result_format = ResultFormat(x.shape[:axis], pooled.dtype)
    pooled = pooled.reshape(-1, *pooled.shape[axis:]).to(accumulator(x))
    with full_precision(x):
        stein = SteinKernel(fields, kernel, widths.for_test(n + m))
        ones = pooled.new_ones(pooled.shape[:2])
        factors = stein.factor_weights(pooled, ones)
        gram = plain_gram(stein.kernel, stretches(fields, pooled, factors) * fields.embed(pooled))
        sides = torch.tensor([m] * n + [-n] * m, dtype=torch.int32, device=x.device)
        shuffle = partial(torch.randperm, n + m, generator=generator, device=x.device)
        columns = torch.stack([sides, *(sides[shuffle()] for _ in range(resamples))], -1)
        grid = sharpness_grid(ones) if width == "aggregate" else ones[:1, :1]
        values = gram.sharpened(grid).forms(ones / (n * m), columns)[0]
        values, sharpness = aggregated(values, grid) if width == "aggregate" else (values[0], grid)
    method = "MMD, " + "five widths, " * (width == "aggregate") + "permutations"
    return conclude(values, ones.sum(-1), sharpness * factors, method, result_format)
