"""Replaces a file whole or not at all."""

import contextlib
import os
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

# Before the umask. A new file is as open as any other, and a draft of an old one is private.
_NEW_FILE_MODE = 0o666
_PRIVATE_MODE = 0o600


@contextlib.contextmanager
def replacing(path: str) -> Iterator[IO[bytes]]:
    """Opens a draft beside a regular file, which takes its place and its permissions when done."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {target.parent}.")
    old = target.stat() if target.exists() else None
    mode = _NEW_FILE_MODE if old is None else _PRIVATE_MODE

    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if old is not None:
            _copy_permissions(old, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(old: os.stat_result, draft: Path) -> None:
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:
        try:
            os.chown(draft, -1, old.st_gid)
        except PermissionError:  # The old group's rights must not go to another group.
            mode &= ~stat.S_IRWXG
    draft.chmod(mode)
