"""`MixtureHead.invariant` and `tempered`, which release 0.2.0 promised to give outputs.

No outputs stand for an invariant or a tempered mixture exactly. So these append the three numbers
of an axis, and then the one of a temperature, which the head's other public methods take off again.
The library itself never calls them.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_ksd._utils.tensors import flatten_batch
from torch_ksd.nn.heads.decoder import Reading
from torch_ksd.nn.heads.mixture import MixtureHead


def _split(head: MixtureHead, input: Tensor) -> tuple[Tensor, Reading]:
    own, extra = input.tensor_split([head.table.size], -1)
    axis = flatten_batch(extra.detach(), extra.dim() - 1)[:, :3] if extra.shape[-1] >= 3 else None
    tempered = extra.shape[-1] in (1, 4) and extra.numel() > 0
    return own, Reading(axis, False, float(extra[..., -1].flatten()[0]) if tempered else 1.0)


_head: Any = MixtureHead
_head._split = _split
_head.invariant = lambda self, input, axis: torch.cat([input, axis.expand(len(input), 3)], 1)
_head.tempered = lambda self, input, temperature: pad(input, [0, 1], value=temperature)
