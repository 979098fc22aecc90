"""Progress bars for the long loops of a fit or a test, if its caller asked for them."""

from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

_WANTED = ContextVar("progress", default=False)
Item = TypeVar("Item")


@contextmanager
def showing_progress(wanted: bool) -> Iterator[None]:
    """Within it, the loops that are `tracked` draw bars on standard error, if that is `wanted`."""
    token = _WANTED.set(wanted or _WANTED.get())
    try:
        yield
    finally:
        _WANTED.reset(token)


def tracked(items: Iterable[Item], description: str) -> Iterable[Item]:
    """The `items`, behind a bar that goes away when the loop ends, if progress is being shown.

    A loop of one step gets none, as the many small ones would only flicker.
    """
    shown = _WANTED.get() and not (isinstance(items, Sized) and len(items) < 2)
    return tqdm(items, desc=description, leave=False) if shown else items
