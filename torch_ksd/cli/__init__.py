"""The `torch-ksd` command."""

from torch_ksd.cli.entry import main

__all__ = ["main"]
