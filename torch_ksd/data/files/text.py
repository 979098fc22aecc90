"""Reading files up to a size limit, and decoding text whose encoding is not known."""

import codecs
import io
import zipfile
from pathlib import Path

MAX_BYTES = 1 << 30  # files are read whole, so a limit keeps a wrong one from exhausting memory

_BYTE_ORDER_MARKS = [  # UTF-32 goes first, as its little-endian mark begins with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class DoubtError(ValueError):
    """The file allows more than one reading, or contradicts the stated one."""


def read_bytes(path: Path) -> bytes:
    if not path.is_file():
        raise FileNotFoundError(f"{path}: {'a folder, not a' if path.is_dir() else 'no such'} file")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_BYTES >> 20} MiB")
    return path.read_bytes()


def check_unpacked_size(raw: bytes) -> None:
    if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > MAX_BYTES:
        raise ValueError(f"unpacked, it is larger than the limit of {MAX_BYTES >> 20} MiB")


def decode(raw: bytes, path: Path) -> str:
    """Decode a file of numbers to text, with `\\n` line ends.

    With no byte order mark, a file is taken for UTF-16 if over a quarter of its first 1,024 bytes
    are zero: half of them are for digits in UTF-16, and none in UTF-8. Text that is not UTF-8 is
    read as cp1252. Digits are the same in every legacy code page, so the true one need not be
    known.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    head = raw[:1024]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(f"{path} is damaged, or not text: {error}") from None
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; save a binary table as CSV")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
