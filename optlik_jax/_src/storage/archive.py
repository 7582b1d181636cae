"""A `.npz` of plain arrays with a JSON header: written whole or not at all, and read with care."""

import contextlib
import io
import json
import math
import os
import stat
import tokenize
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

File: TypeAlias = str | os.PathLike[str] | IO[bytes]

_FORMAT = "optlik_jax"
_ZIP_MAGIC = b"PK\x03\x04"
# `write` does not compress. An archive that someone has compressed may grow this much.
_MOST_GROWTH, _SMALL_BYTES = 200, 2**24
_ARRAY_HEADERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}
# What zipfile and NumPy's header parser raise for bytes that they cannot read.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, SyntaxError),
    *(ArithmeticError, EOFError, LookupError, OSError, RuntimeError, TypeError, ValueError),
)


def name_of(file: File) -> str:
    """What an error calls the file."""
    return str(file if _is_path(file) else getattr(file, "name", "The file"))


def write(file: Any, version: int, model: Any, arrays: dict[str, Any]) -> None:
    """Writes beside a regular file and then renames. Anything else is written to directly."""
    header = json.dumps({"format": _FORMAT, "version": version, "model": model})
    entries = {"header": np.array(header), **arrays}
    if not _is_path(file):
        _require_binary(file, "write")
        return _stream(file, entries)
    old = os.stat(file) if os.path.exists(file) else None
    if old is not None and not stat.S_ISREG(old.st_mode):
        with open(file, "wb") as stream:
            return _stream(stream, entries)
    target = Path(os.fsdecode(file)).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {file}: there is no folder {target.parent}.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        # The draft is never open to more people than its target will be.
        mode = 0o666 if old is None else 0o600
        with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as stream:
            np.savez(stream, **entries)
            stream.flush()
            os.fsync(stream.fileno())
        if old is not None:
            _copy_access(old, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(file: Any, newest: int) -> tuple[int, Any, dict[str, np.ndarray]]:
    """The format version, the model's description and the arrays."""
    name = name_of(file)
    foreign = ValueError(f"{name} is not a model that optlik_jax saved.")
    with open(file, "rb") if _is_path(file) else contextlib.nullcontext(file) as stream:
        _require_binary(stream, "read")
        start = stream.read(len(_ZIP_MAGIC))
        if not _ZIP_MAGIC.startswith(start):
            raise foreign
        if start != _ZIP_MAGIC:
            remedy = "Restore it" if _is_path(file) else "If it was just written, call seek(0)"
            raise ValueError(f"{name} is truncated or damaged ({len(start)} bytes). {remedy}.")
        if not (hasattr(stream, "seekable") and stream.seekable()):
            stream = io.BytesIO(start + stream.read())
        try:
            header, arrays = _entries(stream, newest)
        except _DAMAGE as error:
            raise ValueError(f"{name} is truncated or damaged ({error}). Restore it.") from error
    version = header.get("version")
    if header.get("format") != _FORMAT or type(version) is not int or version < 1:
        raise foreign
    if version > newest:
        raise ValueError(
            f"{name} has format version {version}, and this release reads up to version {newest}. "
            "Upgrade optlik_jax to open a file from a newer release."
        )
    return version, header.get("model"), arrays


def _entries(stream: IO[bytes], newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    size = stream.seek(0, os.SEEK_END)
    with zipfile.ZipFile(stream) as archive:
        entries = {entry.filename: entry for entry in archive.infolist()}
        stored = [entry for entry in entries.values() if entry.compress_type == zipfile.ZIP_STORED]
        if sum(entry.file_size for entry in stored) > size or sum(
            entry.file_size for entry in entries.values()
        ) > max(_MOST_GROWTH * size, _SMALL_BYTES):
            raise ValueError("its entries claim more bytes than it can hold")
        text = _array(archive, entries.pop("header.npy")) if "header.npy" in entries else None
        header = {}
        if text is not None and text.dtype.kind == "U" and text.ndim == 0:
            with contextlib.suppress(json.JSONDecodeError):
                header = json.loads(text.tobytes().decode("utf-32-le"))
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            return {}, {}
        if header.get("version") not in range(newest + 1):
            return header, {}
        arrays = {name.removesuffix(".npy"): _array(archive, e) for name, e in entries.items()}
    if any(array is None or array.dtype.kind not in "biufc" for array in arrays.values()):
        raise ValueError("an entry does not hold numbers")
    return header, arrays  # type: ignore[return-value]


def _array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray | None:
    """An entry whose shape fits its size, read to its end, where the checksum is tested."""
    known = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
    if not known or not entry.filename.endswith(".npy"):
        raise ValueError(f"{entry.filename!r} is not an array")
    with archive.open(entry) as stream:
        shape, fortran, dtype = _ARRAY_HEADERS[np.lib.format.read_magic(stream)](stream)
        if dtype.hasobject:
            return None
        if math.prod(shape) * dtype.itemsize != entry.file_size - stream.tell():
            raise ValueError(f"{entry.filename!r} claims the shape {shape}, which it does not hold")
        array = np.frombuffer(stream.read(), dtype).reshape(shape, order="F" if fortran else "C")
    return array.astype(dtype.newbyteorder("="), copy=False)


def _stream(stream: IO[bytes], entries: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, **entries)
    stream.write(buffer.getbuffer())


def _copy_access(old: os.stat_result, draft: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:
        try:
            os.chown(draft, -1, old.st_gid)
        except PermissionError:
            mode &= ~stat.S_IRWXG
    draft.chmod(mode)


def _is_path(file: Any) -> bool:
    return isinstance(file, str | bytes | os.PathLike)


def _require_binary(file: Any, method: str) -> None:
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise TypeError(
            f"path must be a path, or a file opened in binary mode, got {type(file).__name__}."
        )
