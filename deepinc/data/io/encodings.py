"""Finds the encoding of text, and says so when it is a guess."""

from __future__ import annotations

import codecs
import re

from deepinc.data.io.request import Request
from deepinc.errors import InputError

WINDOWS_NOTE = "The file is not UTF-8, so it was read as Windows-1252; encoding= changes that."
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def codec_name(encoding: str) -> str:
    """Return Python's own name for an encoding, and refuse one that is unknown."""
    try:
        "a".encode(encoding)  # which also refuses codecs that are not for text
        return codecs.lookup(encoding).name
    except (LookupError, ValueError):
        raise InputError(f"{encoding!r} is not an encoding. Try utf-8 or cp1252.") from None


def undecodable(given: str | None) -> InputError:
    """Return the error for text that is not in the given encoding, or in any usual one."""
    remedy = "Name another in" if given else "Name its encoding with"
    return InputError(
        f"The file's text is not {given or 'UTF-8 or Windows-1252'}. {remedy} encoding=."
    )


# Without a byte-order mark, UTF-16 shows by its zeros: in Latin script, every other byte is one.
SNIFFED_BYTES, MIN_ZERO_SHARE = 2000, 0.25


def as_utf8(raw: bytes, request: Request) -> bytes:
    """Return a whole text file in UTF-8. Its byte-order mark outranks `encoding`."""
    given = request.layout.encoding and codec_name(request.layout.encoding)
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    encoding = marked or given
    head = raw[:SNIFFED_BYTES]
    if not encoding and head.count(0) > MIN_ZERO_SHARE * len(head):
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeError as error:
        text = raw.decode("cp1252", errors="replace")
        # Valid UTF-8 accents elsewhere mean a damaged file, not a Windows one.
        accents = re.search("[\xc0-\xff]", raw.decode(errors="ignore"))
        if encoding or accents or "\ufffd" in text:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            rename = "Name another encoding in" if given else "Name the file's encoding with"
            remedy = "Correct that line" if marked else f"{rename} encoding="
            raise InputError(
                f"Line {line} is not {encoding or 'UTF-8 or Windows-1252'} text. {remedy}, or "
                "save the file again as UTF-8."
            ) from None
        request.note(WINDOWS_NOTE)
    if "\0" in text:
        raise InputError(
            "The file holds a NUL byte, so it is not text, and it is in no other known format. "
            "Remove that byte, or save the table as CSV."
        )
    return text.lstrip("\ufeff").rstrip("\x1a").encode()
