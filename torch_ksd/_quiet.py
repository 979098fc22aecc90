"""Keeps TorchScript's deprecation notices, which users cannot act on, out of their logs."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# Imported first because they install warning filters, which `catch_warnings` would discard.
import scipy.special  # noqa: F401
import torch  # noqa: F401


@contextmanager
def quiet_torchscript() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=r".*torch\.jit\.\w+.* deprecated")
        yield


with quiet_torchscript():
    import geoopt  # noqa: F401  (scripts its helpers on import)
