"""Sums over tiles that keep no intermediate result, with derivatives of every order.

Autograd would keep every tile for the backward pass, which takes the n² memory that tiles are there
to avoid. But the derivative of a sum over tiles is another such sum, of each tile's derivative. So
one autograd function, applied to itself, recomputes each tile when it is needed.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_ksd._utils import accumulator, full_precision
from torch_ksd.stein.tiles import WHOLE, Axes, Tile, Tiling, Workers

Named = dict[str, Tensor]
PullBack = Callable[[Named], Named]  # from the outputs' cotangents to the inputs' gradients


class Output(NamedTuple):
    axes: Axes
    shape: Sequence[int]


@dataclass(frozen=True)
class TileSum:
    """Named outputs, to each of which `function(tile, pieces)` adds a piece for every tile.

    Attributes:
        function: Takes the tile's pieces of the inputs by name, and gives those of the outputs.
        axes: How a tile indexes each input. One that is not named here is passed whole.
        outputs: How a tile indexes each output, and the output's whole shape.
        shortcut: A faster way to the same outputs. It takes the inputs and the names of those that
            need a gradient, and may also give a way to the first derivatives in them.
    """

    function: Callable[[Tile, Named], Named]
    tiling: Tiling
    axes: Mapping[str, Axes]
    outputs: dict[str, Output]
    workers: Workers = field(default_factory=Workers)
    shortcut: Callable[[Named, list[str]], tuple[Named, PullBack | None]] | None = None

    def __call__(self, inputs: Named) -> Named:
        """The outputs, differentiable in the inputs."""
        values = _Recomputed.apply(self, list(inputs), torch.is_grad_enabled(), *inputs.values())
        return dict(zip(self.outputs, values, strict=True))

    def run(self, inputs: Named) -> Named:
        """The outputs by the loop itself, with no gradient."""
        first = next(iter(inputs.values()))
        zeros = first.new_empty((), dtype=accumulator(first)).new_zeros
        sums = {name: zeros(output.shape) for name, output in self.outputs.items()}
        for tile in self.workers.share(self.tiling):
            pieces = {k: tile.of(x.detach(), self.axes.get(k, WHOLE)) for k, x in inputs.items()}
            for name, value in self.function(tile, pieces).items():
                tile.of(sums[name], self.outputs[name].axes).add_(value)
        self.workers.pool(*sums.values())
        return sums

    def derivative(
        self, inputs: Named, cotangents: Named, wanted: list[str], keep: bool = False
    ) -> tuple["TileSum", Named]:
        """The sum whose outputs are the gradients in the `wanted` inputs, and that sum's inputs.

        With `keep`, this sum's own outputs are among the new one's, so one pass gives both. The
        cotangents' names hold the number of inputs, which keeps those of each order apart.
        """
        seeds = {name: f"cotangent {len(inputs)} of {name}" for name in self.outputs}

        def function(tile: Tile, pieces: Named) -> Named:
            deeper = torch.is_grad_enabled()  # whether a higher derivative is being taken
            with torch.enable_grad():
                targets = [pieces[name].requires_grad_() for name in wanted]
                values = self.function(tile, pieces)
                total = sum((v * pieces[seeds[name]].to(v)).sum() for name, v in values.items())
                gradients = differentiate(torch.as_tensor(total), targets, deeper)
            kept = {name: value.detach() for name, value in values.items() if keep}
            return dict(zip(wanted, gradients, strict=True)) | kept

        axes = dict(self.axes) | {seeds[name]: output.axes for name, output in self.outputs.items()}
        outputs = {name: Output(axes.get(name, WHOLE), inputs[name].shape) for name in wanted}
        outputs |= self.outputs if keep else {}
        derived = replace(self, function=function, axes=axes, outputs=outputs, shortcut=None)
        return derived, inputs | {seeds[name]: value for name, value in cotangents.items()}


def differentiate(
    total: Tensor, targets: Sequence[Tensor], create_graph: bool = False
) -> Sequence[Tensor]:
    """The gradients of the scalar `total`, with zeros for the targets that it does not use."""
    if not total.requires_grad:
        return [torch.zeros_like(target) for target in targets]
    return torch.autograd.grad(total, targets, create_graph=create_graph, materialize_grads=True)


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: TileSum, names: list[str], recording: bool, *tensors: Tensor) -> Any:
        needed = zip(names, ctx.needs_input_grad[3:], strict=True)
        ctx.job, ctx.names, ctx.wanted = job, names, [k for k, need in needed if need and recording]
        ctx.save_for_backward(*tensors)
        inputs = {name: tensor.detach() for name, tensor in zip(names, tensors, strict=True)}
        with full_precision(tensors[0]):
            found = job.shortcut(inputs, ctx.wanted) if job.shortcut else (job.run(inputs), None)
        outputs, ctx.pull_back = found
        return tuple(outputs[name] for name in job.outputs)

    @staticmethod
    def backward(ctx: Any, *tensors: Tensor) -> tuple[Tensor | None, ...]:
        inputs = dict(zip(ctx.names, ctx.saved_tensors, strict=True))
        cotangents = dict(zip(ctx.job.outputs, tensors, strict=True))
        if ctx.pull_back is not None and not torch.is_grad_enabled():
            with full_precision(tensors[0]):
                found = ctx.pull_back(cotangents)
        else:
            job, arguments = ctx.job.derivative(inputs, cotangents, ctx.wanted)
            found = job(arguments)
        gradients = (found[k].to(x.dtype) if k in found else None for k, x in inputs.items())
        return None, None, None, *gradients


class Learnt(nn.Module):
    """The tensors inside some modules that need a gradient, such as a kernel's learnt width.

    A `TileSum` differentiates in its inputs only. So `tensors` are added to those, and `call` puts
    a tile's own copies in their place while a function runs.
    """

    def __init__(self, *modules: nn.Module) -> None:
        super().__init__()
        self.parts = nn.ModuleList(modules)
        self.tensors = {
            f"{prefix}.{name}": value
            for prefix, part in self.named_modules()
            for name, value in {**vars(part), **part._parameters, **part._buffers}.items()
            if isinstance(value, Tensor) and value.requires_grad
        }

    def forward(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def call(self, pieces: Named, *function_and_arguments: Any) -> Any:
        copies = {name: pieces[name] for name in self.tensors}
        return torch.func.functional_call(self, copies, function_and_arguments)
