"""Takes compression and archives off a file of any format, in a temporary folder."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import tarfile
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from deepinc.data import limits
from deepinc.data.io.formats import HEAD, TEXT, by_ending, recognise
from deepinc.data.io.request import Request, optional
from deepinc.errors import InputError

_COMPRESSIONS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda path: optional("pyarrow").input_stream(path, "zstd"),
}
_PACKED = re.compile(r"\.(gz|bz2|xz|zst|zip)$", re.IGNORECASE)
MAX_DEPTH = 5  # of archives within archives, since one may be made to hold itself
COPY_BYTES = 1 << 22  # at a time, so that the limit on size is checked as a file unpacks
Members = dict[str, tuple[int, Callable[[], Any]]]  # each file's size, and how to open it


def unpacked_name(name: str) -> str:
    """Return a file's name without the ending of its compression."""
    return _PACKED.sub("", name)


def head_of(path: Path) -> bytes:
    """Return the first bytes of a file, by which its format is recognised."""
    with path.open("rb") as file:
        return file.read(HEAD)


def unpack(path: Path, request: Request, cleanup: ExitStack) -> tuple[Path, Request]:
    """Return the plain file or Parquet folder, and the request with which to read it.

    The request loses `sheet` if that chose a member of an archive.
    """
    for _ in range(MAX_DEPTH):
        if path.is_dir():
            return path, request
        head = head_of(path)
        opener = next((f for mark, f in _COMPRESSIONS.items() if re.match(mark, head)), None)
        if opener:
            target = _folder(cleanup) / (unpacked_name(path.name) or "table")
            path = _copy(partial(opener, path), target, request)
        elif (members := _members(path, head, cleanup)) is not None:
            path, request = _extract(members, _folder(cleanup), request)
        else:
            return path, request
    raise InputError("The file is an archive within several others. Unpack it.")


def _folder(cleanup: ExitStack) -> Path:
    return Path(cleanup.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))


def _copy(opener: Callable[[], Any], target: Path, request: Request) -> Path:
    target.parent.mkdir(parents=True, exist_ok=True)
    with opener() as source, target.open("wb") as out:
        block = source.read(HEAD)
        if check := recognise(block, target.name).check_head:
            check(block, request)
        while block:
            limits.require_size(size=out.tell() + len(block))
            out.write(block)
            block = source.read(COPY_BYTES)
    return target


def _members(path: Path, head: bytes, cleanup: ExitStack) -> Members | None:
    """Return the files of an archive, or None if it is no archive, or is a workbook."""
    if head[257:263] in (b"ustar\0", b"ustar "):  # the signature of a tar file
        tar = cleanup.enter_context(tarfile.TarFile(path))
        return {m.name: (m.size, partial(tar.extractfile, m)) for m in tar if m.isfile()}
    if not head.startswith(b"PK\x03\x04"):
        return None
    archive = cleanup.enter_context(zipfile.ZipFile(path))
    names = set(archive.namelist())
    if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= names:
        raise InputError("Workbooks in .xlsb or .ods format are not read. Save it as .xlsx.")
    if "[Content_Types].xml" in names:
        return None
    files = [m for m in archive.infolist() if not m.is_dir()]
    return {m.filename: (m.file_size, partial(archive.open, m)) for m in files}


def _extract(members: Members, folder: Path, request: Request) -> tuple[Path, Request]:
    """Unpack the archive's one table into the folder, and return as `unpack` does."""
    # What is left of a path cannot lead out of the folder.
    safe_paths = {name: [p for p in re.split(r"[/\\:]", name) if p.strip(".")] for name in members}
    files = [
        name
        for name, path in safe_paths.items()
        if path and not any(p.startswith((".", "__MACOSX", "~$")) for p in path)
    ]
    tables = [name for name in files if by_ending(unpacked_name(name))] or files
    if tables and all(map(_is_partition, tables)):
        limits.require_size(size=sum(members[name][0] for name in files))
        for name in files:
            _copy(members[name][1], folder.joinpath(*safe_paths[name]), request)
        return folder, request
    if len(tables) != 1 or _sheet_names_a_member(request.layout.sheet, files, tables[0]):
        name = request.choose({name: name for name in files})
        request = replace(request, layout=replace(request.layout, sheet=None))
    else:
        name = tables[0]
        if len(files) > 1:
            request.note(f"Of the files in the archive, {name!r} was read; sheet= names another.")
    size, opener = members[name]
    limits.require_size(size=size)
    return _copy(opener, folder / safe_paths[name][-1], request), request


def _sheet_names_a_member(sheet: str | None, files: list[str], table: str) -> bool:
    """Say whether `sheet` is meant for a file of the archive, and not for a part of `table`."""
    if sheet is None or len(files) == 1:
        return False
    # A text file has no sheets, so a misspelled name would otherwise be ignored.
    return sheet in files or by_ending(unpacked_name(table)) is TEXT


def _is_partition(name: str) -> bool:
    path = PurePosixPath(name)
    within = re.search(r"=|\.parquet$", str(path.parent)) or path.name.startswith("part")
    return path.suffix == ".parquet" and bool(within)
