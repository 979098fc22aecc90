"""Sums over blocks that keep no intermediate result, with derivatives of every order.

The derivative of a sum over blocks is another such sum, of each block's derivative. So one autograd
function, applied to itself, recomputes each block when it is needed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch import distributed as dist
from tqdm import tqdm

from torch_ksd._tensors import full_precision

Block = tuple[slice, ...]
Access = tuple[int, tuple[int, ...]]
"""A tensor's position, and which of a block's slices index its leading axes."""
Outputs = Sequence[Tensor]
Shortcut = Callable[[Outputs, bool], tuple[Outputs, Callable[[Outputs], Tensor] | None]]
"""From the inputs, and whether input 0's gradient is wanted, to the outputs and a way to get it."""


@dataclass(frozen=True)
class Workers:
    """Who goes through the blocks: this process, or every process of `group` a share each."""

    group: dist.ProcessGroup | None = None
    progress: bool = False

    def share(self, blocks: Sequence[Any]) -> Iterator[Any]:
        if self.group is not None:
            blocks = blocks[self.group.rank() :: self.group.size()]
        return iter(
            tqdm(blocks, desc="KSD", unit="block", leave=False) if self.progress else blocks
        )

    def pool(self, *partial_sums: Tensor) -> None:
        for tensor in partial_sums if self.group is not None else ():
            dist.all_reduce(tensor, group=self.group)


@dataclass(frozen=True)
class BlockSum:
    """Outputs to which `function(block, *pieces of the inputs)` adds one piece each, a block."""

    function: Callable[..., Outputs]
    blocks: Sequence[Block]
    reads: Sequence[Access]
    writes: Sequence[Access]
    shapes: Sequence[tuple[int, ...]]
    workers: Workers
    shortcut: Shortcut | None = None

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        outputs: tuple[Tensor, ...] = _Recomputed.apply(self, torch.is_grad_enabled(), *inputs)
        return outputs

    def run(self, inputs: Outputs) -> Outputs:
        like = inputs[0].new_empty((), dtype=accumulator(inputs[0]))
        outputs = [like.new_zeros(shape) for shape in self.shapes]
        for block in self.workers.share(self.blocks):
            pieces = [inputs[i].detach()[tuple(block[s] for s in at)] for i, at in self.reads]
            for (i, at), piece in zip(self.writes, self.function(block, *pieces), strict=True):
                outputs[i][tuple(block[s] for s in at)] += piece
        self.workers.pool(*outputs)
        return outputs

    def derivative(self, inputs: Outputs, wanted: Sequence[int], keep: bool = False) -> "BlockSum":
        """The sum from the inputs and the outputs' cotangents to the `wanted` inputs' gradients.

        With `keep`, the outputs themselves follow the gradients.
        """
        count = len(self.reads)
        varied = [k for k, (i, _) in enumerate(self.reads) if i in wanted]

        def function(block: Block, *pieces: Tensor) -> Outputs:
            deeper = torch.is_grad_enabled()
            with torch.enable_grad():
                targets = [
                    pieces[k] if pieces[k].requires_grad else pieces[k].requires_grad_()
                    for k in varied
                ]
                values = self.function(block, *pieces[:count])
                total = sum(
                    (v * c.to(v)).sum() for v, c in zip(values, pieces[count:], strict=True)
                )
                gradients = differentiate(torch.as_tensor(total), targets, deeper)
            return [*gradients, *(value.detach() for value in values if keep)]

        return replace(
            self,
            function=function,
            reads=[*self.reads, *((len(inputs) + i, at) for i, at in self.writes)],
            writes=[(wanted.index(self.reads[k][0]), self.reads[k][1]) for k in varied]
            + [(len(wanted) + i, at) for i, at in self.writes if keep],
            shapes=[*(inputs[i].shape for i in wanted), *(self.shapes if keep else ())],
            shortcut=None,
        )


def accumulator(like: Tensor) -> torch.dtype:
    """float64, where the device has it: at the null, the sum is n times smaller than its terms."""
    return torch.float32 if like.device.type == "mps" else torch.float64


def differentiate(total: Tensor, targets: Outputs, create_graph: bool = False) -> Outputs:
    if not total.requires_grad:
        return [torch.zeros_like(target) for target in targets]
    return torch.autograd.grad(total, targets, create_graph=create_graph, materialize_grads=True)


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: BlockSum, recording: bool, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.job, ctx.pull_back = job, None
        ctx.wanted = [i for i, needed in enumerate(ctx.needs_input_grad[2:]) if needed]
        ctx.save_for_backward(*inputs)
        with full_precision(inputs[0]):
            if job.shortcut is None:
                return tuple(job.run(inputs))
            detached = [tensor.detach() for tensor in inputs]
            outputs, ctx.pull_back = job.shortcut(detached, recording and ctx.wanted == [0])
            return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        inputs = ctx.saved_tensors
        if ctx.pull_back is not None and not torch.is_grad_enabled():
            with full_precision(inputs[0]):
                gradients = [ctx.pull_back(cotangents)]
        else:
            gradients = ctx.job.derivative(inputs, ctx.wanted)(*inputs, *cotangents)
        found = {i: g.to(inputs[i].dtype) for i, g in zip(ctx.wanted, gradients, strict=True)}
        return None, None, *(found.get(i) for i in range(len(inputs)))


def learnt_tensors(module: torch.nn.Module) -> dict[str, Tensor]:
    """The tensors of a kernel that need a gradient, parameters or not, by their dotted names."""
    found = {}
    for prefix, part in module.named_modules():
        for name, value in {**vars(part), **part._parameters, **part._buffers}.items():
            if isinstance(value, Tensor) and value.requires_grad:
                found[f"{prefix}.{name}".lstrip(".")] = value
    return found
