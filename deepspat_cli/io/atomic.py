"""Writing a file so that it is either whole or absent."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from deepspat_cli.errors import ComputationError


@contextlib.contextmanager
def atomic_path(path: Path | str, full_disk: type[Exception] = OSError) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` if the block ends without an error.

    full_disk: what the library that writes the file raises when there is no room.
    """
    path = Path(path)
    temporary = path.with_name(f".{path.name[:40]}.{secrets.token_hex(4)}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        _flush(temporary)
        temporary.replace(path)
    except (OSError, full_disk) as fault:
        code = getattr(fault, "errno", None)
        reason = os.strerror(code) if code and code > 0 else fault
        raise ComputationError(
            f"cannot write {path}: {reason}; check the free space and the folder's permissions"
        ) from fault
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()
    with contextlib.suppress(OSError):  # some file systems cannot flush a folder
        _flush(path.parent)


def write_bytes(path: Path | str, content: bytes) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def write_text(path: Path | str, text: str) -> None:
    write_bytes(path, text.encode())


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
