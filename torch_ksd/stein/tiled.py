"""The exact sum over the upper tiles of the Gram matrix, in memory linear in the sample.

Evaluating the kernel pair by pair works on every space and has every derivative. The value and the
gradient in the density, which are all that training needs, come from `factored.py` where they can.
"""

import torch
from torch import Tensor

from torch_ksd._utils import accumulator, pad_right
from torch_ksd.stein.dense import SteinKernel, without_diagonal
from torch_ksd.stein.factored import factored_sum
from torch_ksd.stein.recompute import Learnt, Named, Output, PullBack, TileSum, differentiate
from torch_ksd.stein.sample import Sample
from torch_ksd.stein.tiles import BY_COLUMN, BY_ITEM, BY_ROW, Tile, Tiling, Workers, deep_tile_pairs

_FEWEST_PAIRS = 1024  # in a smaller tile, the time would all go into Python


def tiled_sum(
    stein: SteinKernel, sample: Sample, factors: Tensor, diagonal: bool, workers: Workers
) -> Tensor:
    """Σ w_i w_j k_p(x_i, x_j), `(B,)`, for samples with one batch axis, with or without i = j."""
    learnt, wide = Learnt(stein.fields, stein.kernel), accumulator(sample.x)
    batch, n = sample.weights.shape
    rows = {"gx": sample.gradient, "x": sample.x, "wx": sample.weights}
    columns = {"gy": sample.gradient, "y": sample.x, "wy": sample.weights}

    def by_pairs(tile: Tile, pieces: Named) -> Named:
        arguments = [pieces[name] for name in ("x", "gx", "y", "gy", "factors")]
        gram = learnt.call(pieces, stein, *arguments, 0 if tile.on_diagonal else None)
        gram = without_diagonal(gram) if tile.on_diagonal and not diagonal else gram
        row_sums = (gram * pieces["wy"].unsqueeze(-2)).sum(-1)
        return {"total": tile.copies * (pieces["wx"].to(wide) * row_sums).sum(-1)}

    def one_pass(inputs: Named, with_slope: bool) -> tuple[Tensor, Tensor | None]:
        """The sum, and if asked its derivative in the gradient of log p at each point."""
        gradient, x, weights, own = (inputs[k].to(wide) for k in ("gx", "x", "wx", "factors"))
        with torch.set_grad_enabled(with_slope):
            f = stein.fields.factored_terms(x, gradient.requires_grad_(with_slope), own, True)
            if f is not None:
                dtype = inputs["x"].dtype
                total, surrogate = factored_sum(f, weights, stein.kernel, diagonal, dtype, workers)
                return total, differentiate(surrogate, [gradient])[0] if with_slope else None
        if not with_slope:
            return job.run(inputs)["total"], None
        ones = {"total": x.new_ones(batch)}
        both, arguments = job.derivative(inputs, ones, ["gx", "gy"], keep=True)
        found = both.run(arguments)
        return found["total"], found["gx"] + found["gy"]

    def shortcut(inputs: Named, wanted: list[str]) -> tuple[Named, PullBack | None]:
        total, slope = one_pass(inputs, with_slope=wanted == ["gx", "gy"])
        if slope is None:
            return {"total": total}, None
        # "gx" and "gy" are one tensor, so the first can take the whole of its gradient.
        return {"total": total}, lambda c: {"gx": pad_right(c["total"], slope.dim()) * slope}

    pairs = max(_FEWEST_PAIRS, deep_tile_pairs(sample.x, sample.pair_depth))
    axes = dict.fromkeys(rows, BY_ROW) | dict.fromkeys(columns, BY_COLUMN) | {"factors": BY_ITEM}
    outputs = {"total": Output(BY_ITEM, [batch])}
    job = TileSum(by_pairs, Tiling.upper(batch, n, pairs), axes, outputs, workers, shortcut)
    return job({**rows, **columns, "factors": factors, **learnt.tensors})["total"]
