"""Text files and numbers as people, Windows and spreadsheets save them."""

from __future__ import annotations

import codecs
import os
import re
import unicodedata
from pathlib import Path

from hippo_bids.core.errors import InputError
from hippo_bids.core.notes import Note
from hippo_bids.io.formats.limits import MAX_SIDECAR_BYTES

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")


def checked_size(path: Path) -> int:
    """The size in bytes of a file that exists, may be read and is not empty."""
    try:
        if path.is_symlink() and not path.exists():
            raise InputError(
                path,
                "this link points to a file that is not there",
                "In a DataLad dataset, fetch it with 'datalad get'",
            )
        if not path.is_file():
            raise InputError(path, "there is no such file", "Check the path")
        size = path.stat().st_size
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check its folder") from error
    if not os.access(path, os.R_OK):
        raise InputError(path, "there is no permission to read it", "Make it readable")
    if size == 0:
        raise InputError(path, "the file is empty", "Copy or export it again")
    return size


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    if content[:2].count(0) == 1:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return "windows-1252"
    return "utf-8"


def _decode(content: bytes, encoding: str) -> str:
    if encoding != "windows-1252":
        return content.decode(encoding)
    # A file edited in two programs may be UTF-8 but for a few bytes: only those are Windows-1252.
    text = content.decode("utf-8", "surrogateescape")
    return re.sub("[\udc80-\udcff]", lambda m: bytes([ord(m[0]) & 0xFF]).decode(encoding), text)


def read_text(
    path: Path, max_bytes: int = MAX_SIDECAR_BYTES, notes: list[Note] | None = None
) -> str:
    """The text of a UTF-8, UTF-16 or Windows-1252 file, with plain newlines and no mark."""
    if (size := checked_size(path)) > max_bytes:
        raise InputError(
            path,
            f"it has {size:,} bytes, above the limit of {max_bytes:,}",
            "Check that it is the right file, and remove what is not needed",
        )
    content = path.read_bytes()
    encoding = _encoding(content)
    try:
        text = _decode(content, encoding)
    except UnicodeDecodeError:
        if not re.search(rb"[\x00-\x08]", content):
            cause = "its encoding is not UTF-8, UTF-16 or Windows-1252; it may be Shift-JIS or GBK"
            raise InputError(path, cause, "Save it as UTF-8 (in Excel: CSV UTF-8)") from None
        text = "\0"
    if "\0" in text:
        raise InputError(path, "this is not a text file", "Save it as plain text in UTF-8")
    if encoding != "utf-8" and notes is not None:
        notes.append(Note("assumed", f"{path.name} is not UTF-8 and was read as {encoding}."))
    # Ctrl-Z ends the files of some DOS-era tools.
    return re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a")


def parse_number(text: str) -> float | None:
    """The value of a number with a decimal point or comma; None for any other text."""
    text = unicodedata.normalize("NFKC", text).strip().replace("−", "-")
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None
