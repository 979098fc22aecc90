"""Keeps the state dict of `KSDLoss` independent of how the loss is put together."""

from torch import Tensor, nn


def hide_aliases(loss: nn.Module) -> None:
    """Store the state of the head and the kernel once, under `head.` and `kernel.`."""
    loss.register_state_dict_post_hook(_drop_aliases)
    loss.register_load_state_dict_pre_hook(_restore_aliases)


def _aliases(loss: nn.Module, prefix: str) -> dict[str, str]:
    """Each key that goes through an internal module, with the key that it duplicates."""
    own: dict[int, str] = {}
    aliases = {}
    tensors = [
        *loss.named_parameters(remove_duplicate=False),
        *loss.named_buffers(remove_duplicate=False),
    ]
    for name, tensor in tensors:
        if name.startswith(("readout.", "objective.")):
            aliases[prefix + name] = prefix + own[id(tensor)]
        else:
            own[id(tensor)] = name
    return aliases


def _drop_aliases(loss: nn.Module, state: dict[str, Tensor], prefix: str, *_: object) -> None:
    for alias in _aliases(loss, prefix):
        state.pop(alias, None)


def _restore_aliases(loss: nn.Module, state: dict[str, Tensor], prefix: str, *_: object) -> None:
    state.update({a: state[own] for a, own in _aliases(loss, prefix).items() if own in state})
