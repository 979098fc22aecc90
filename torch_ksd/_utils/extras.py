"""The optional dependencies."""

import importlib
from types import ModuleType


def require_extra(extra: str, module: str, purpose: str) -> ModuleType:
    """The imported `module`, or an error that names the `extra` which installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f'{purpose} needs {error.name}: in the clone of torch_ksd, run pip install ".[{extra}]"'
        ) from None
