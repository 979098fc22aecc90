"""Keeps the exporters' notices, which users cannot act on, out of their logs."""

import logging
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


@contextmanager
def quiet_onnx() -> Iterator[None]:
    """The exporter's notes on torchvision, and on the constants that it leaves unfolded."""
    loggers = [logging.getLogger(name) for name in ("torch.onnx", "onnxscript", "onnx_ir")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


with quiet_torchscript():
    import geoopt  # noqa: F401  (scripts its helpers on import)
