"""Writing files whole or not at all."""

import io
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """A draft of the same name, which replaces `path` if the block ends without an error.

    The draft lies on the same disk, so that the last step is a rename and not a copy. A link stays
    a link, and a file keeps its permissions.
    """
    goal = path.resolve()
    goal.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=goal.parent) as folder:
        draft = Path(folder, path.name)
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())  # which is where some file systems report a full disk
        if goal.is_file():
            shutil.copymode(goal, draft)
        draft.replace(goal)


def save_whole(save: Callable[[Any, Any], object], value: Any, path: Path) -> None:
    """`save(value, file)` by way of memory, as torch's writers abort the process on a full disk."""
    memory = io.BytesIO()
    save(value, memory)
    with written_whole(path) as draft:
        draft.write_bytes(memory.getbuffer())
