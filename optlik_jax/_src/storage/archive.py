"""A `.npz` of plain arrays with a JSON header.

A file may be damaged, or come from a stranger. So it is read without `np.load`, and no size that it
claims is trusted before it is checked.
"""

import contextlib
import io
import json
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple, TypeAlias

import numpy as np

from optlik_jax._src.storage.safe_writes import replacing

File: TypeAlias = str | bytes | os.PathLike[str] | IO[bytes]

_FORMAT = "optlik_jax"
_HEADER_ENTRY = "header.npy"
_ZIP_MAGIC = b"PK\x03\x04"
# `write` does not compress. An archive that someone has compressed may grow by this factor, or to
# this size. Anything more is taken for a zip bomb.
_MAX_GROWTH = 200
_HARMLESS_BYTES = 2**24
_ARRAY_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}
# What zipfile and NumPy's header parser raise for bytes that they cannot read.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    ArithmeticError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


class Contents(NamedTuple):
    """What a file holds: its format's version, the model's tree of JSON nodes, and the arrays."""

    version: int
    model: object
    arrays: dict[str, np.ndarray]


def name_of(file: File) -> str:
    """Returns what an error calls the file."""
    if isinstance(file, str | bytes | os.PathLike):
        return os.fsdecode(file)
    return str(getattr(file, "name", "The file"))


def write(file: File, contents: Contents) -> None:
    """Writes an archive. A regular file is replaced whole or not at all."""
    header = json.dumps({"format": _FORMAT, "version": contents.version, "model": contents.model})
    entries = {"header": np.array(header), **contents.arrays}

    def write_in_one_piece(stream: IO[bytes]) -> None:
        # A pipe cannot seek, as zipfile likes to.
        buffer = io.BytesIO()
        np.savez(buffer, **entries)  # type: ignore[arg-type]
        stream.write(buffer.getbuffer())

    if not isinstance(file, str | bytes | os.PathLike):
        _require_binary(file, "write")
        write_in_one_piece(file)
    elif os.path.exists(file) and not os.path.isfile(file):
        with open(file, "wb") as stream:
            write_in_one_piece(stream)
    else:
        with replacing(os.fsdecode(file)) as draft:
            np.savez(draft, **entries)  # type: ignore[arg-type]


def read(file: File, newest_version: int) -> Contents:
    """Reads an archive of any version up to the newest, or says what is wrong with it."""
    name = name_of(file)
    if isinstance(file, str | bytes | os.PathLike):
        with open(file, "rb") as stream:
            return _read_stream(stream, name, newest_version, "Restore it")
    _require_binary(file, "read")
    return _read_stream(file, name, newest_version, "If it was just written, call seek(0)")


def _read_stream(stream: IO[bytes], name: str, newest_version: int, if_empty: str) -> Contents:
    """Reads the archive that starts here, and leaves the stream at its end."""
    foreign = ValueError(f"{name} is not a model that optlik_jax saved.")
    start = stream.read(len(_ZIP_MAGIC))
    if not _ZIP_MAGIC.startswith(start):
        raise foreign
    if start != _ZIP_MAGIC:
        raise ValueError(f"{name} is truncated or damaged ({len(start)} bytes). {if_empty}.")
    if not (hasattr(stream, "seekable") and stream.seekable()):
        stream = io.BytesIO(start + stream.read())
        stream.seek(len(start))

    with _reporting_damage(name):
        archive, end = _open_archive(stream, stream.tell() - len(start))
        header = _read_header(archive)
    version = header.get("version")
    if header.get("format") != _FORMAT or type(version) is not int or version < 1:
        raise foreign
    if version > newest_version:
        raise ValueError(
            f"{name} has format version {version}, and this release reads up to version "
            f"{newest_version}. Upgrade optlik_jax to open a file from a newer release."
        )
    with _reporting_damage(name):
        arrays = _read_arrays(archive)
    stream.seek(end)
    return Contents(version, header.get("model"), arrays)


@contextlib.contextmanager
def _reporting_damage(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"{name} is truncated or damaged ({error}). Restore it.") from error


def _open_archive(stream: IO[bytes], start: int) -> tuple[zipfile.ZipFile, int]:
    """Returns the archive that starts at a position, and the position at which it ends."""
    end = stream.seek(0, os.SEEK_END)
    archive = zipfile.ZipFile(stream)
    # zipfile finds the last archive, so those that were saved later are cut off one by one.
    if (size := _first_offset(archive) - start) > 0:
        stream.seek(start)
        earlier = io.BytesIO(stream.read(size))
        while (offset := _first_offset(archive := zipfile.ZipFile(earlier))) > 0:
            size = earlier.truncate(offset)
        end = start + size

    entries = archive.infolist()
    file_size = end - start
    stored_size = sum(e.file_size for e in entries if e.compress_type == zipfile.ZIP_STORED)
    full_size = sum(entry.file_size for entry in entries)
    if stored_size > file_size or full_size > max(_MAX_GROWTH * file_size, _HARMLESS_BYTES):
        raise ValueError("its entries claim more bytes than it can hold")
    return archive, end


def _first_offset(archive: zipfile.ZipFile) -> int:
    return min(entry.header_offset for entry in archive.infolist())


def _read_header(archive: zipfile.ZipFile) -> dict[str, object]:
    """Returns the header, or an empty one for someone else's `.npz`."""
    if _HEADER_ENTRY not in archive.namelist():
        return {}
    text = _read_array(archive, archive.getinfo(_HEADER_ENTRY))
    if text is None or text.dtype.kind != "U" or text.ndim != 0:
        return {}
    try:
        header = json.loads(text.tobytes().decode("utf-32-le"))
    except json.JSONDecodeError:
        return {}
    return header if isinstance(header, dict) else {}


def _read_arrays(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    arrays = {}
    for entry in archive.infolist():
        if entry.filename == _HEADER_ENTRY:
            continue
        array = _read_array(archive, entry)
        if array is None or array.dtype.kind not in "biufc":
            raise ValueError("an entry does not hold numbers")
        arrays[entry.filename.removesuffix(".npy")] = array
    return arrays


def _read_array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray | None:
    """Reads an entry to its end, where the checksum is tested. A pickle gives None."""
    is_readable = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if not is_readable or not entry.filename.endswith(".npy"):
        raise ValueError(f"{entry.filename!r} is not an array")
    with archive.open(entry) as stream:
        read_header = _ARRAY_HEADER_READERS[np.lib.format.read_magic(stream)]
        shape, is_fortran, dtype = read_header(stream)
        if dtype.hasobject:
            return None
        if math.prod(shape) * dtype.itemsize != entry.file_size - stream.tell():
            raise ValueError(f"{entry.filename!r} claims the shape {shape}, which it does not hold")
        array = np.frombuffer(stream.read(), dtype).reshape(shape, order="F" if is_fortran else "C")
    return array.astype(dtype.newbyteorder("="), copy=False)


def _require_binary(file: object, method: str) -> None:
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise TypeError(
            f"path must be a path, or a file opened in binary mode, got {type(file).__name__}."
        )
