"""A folder in which GDAL finds only the files that it is meant to.

GDAL picks a driver by a file's name and content, and opens whatever lies beside it under a likely
name. Some drivers then read any file or URL that the content names. So GDAL is given links to the
files that were checked, in a folder of their own.
"""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

from deepspat_cli.errors import InputError

NO_OTHER_FILE = "a data file may not open other files"


@contextlib.contextmanager
def private_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="deepspat-") as folder:
        yield Path(folder)


def linked(link: Path, target: Path) -> Path:
    link.symlink_to(target.absolute())
    return link


def check_signature(
    name: object, head: bytes, signatures: tuple[bytes, ...], kind: str, cure: str
) -> None:
    """Refuse a file whose `head` is not that of its `kind`.

    A whole signature has a zero byte, at which GDAL's search for the text of a virtual file stops.
    """
    if not head.startswith(signatures):
        raise InputError(f"{name} is not {kind}, and {NO_OTHER_FILE}; {cure}")
