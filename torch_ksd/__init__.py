"""Kernel Stein discrepancy on manifolds: train, fit and test with no normalising constant.

The names are listed in `_api.py`. They are loaded on first use, so that `torch-ksd --help` need not
wait for torch. So are the subpackages `data`, `metrics`, `networks`, `plots` and `lightning`.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from torch_ksd._compat.old_paths import keep_old_paths as _keep_old_paths

__version__ = "0.3.0"

_SUBPACKAGES = ("data", "lightning", "metrics", "networks", "plots")


def _load() -> None:
    api = importlib.import_module("torch_ksd._api")
    globals().update({name: getattr(api, name) for name in api.__all__}, __all__=api.__all__)
    for name in ("states", "mixture_columns"):
        importlib.import_module(f"torch_ksd._compat.{name}")


def __dir__() -> list[str]:
    _load()
    return sorted({*globals(), *_SUBPACKAGES})


if TYPE_CHECKING:
    from torch_ksd import data, lightning, metrics, plots
    from torch_ksd._api import *  # noqa: F403
    from torch_ksd.nn import networks
else:

    def __getattr__(name: str) -> Any:
        if name in _SUBPACKAGES:
            _load()
            return importlib.import_module(f"torch_ksd.{name}")
        if name == "__all__" or not name.startswith("_"):
            _load()
        if name not in globals():
            raise AttributeError(f"module 'torch_ksd' has no attribute {name!r}")
        return globals()[name]


_keep_old_paths()
if "torch" in sys.modules:  # then waiting saves little, and `torch.load` finds every class ready
    _load()
