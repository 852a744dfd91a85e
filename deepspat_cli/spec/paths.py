"""Variables and `~` in paths."""

import os
import re
from pathlib import Path

from deepspat_cli.errors import InputError

VARIABLE = re.compile(r"\$\{(?P<name>\w+)(:-(?P<default>[^{}]*))?\}|\$\{:-(?P<literal>\$)\}")


def expand_path(text: str | Path, folder: Path | None = None) -> Path:
    """An absolute path, with `${VAR}`, `${VAR:-default}` and `~` expanded.

    A relative path starts from `folder`, or else from the working directory.
    """
    expanded = VARIABLE.sub(_substitute, str(text))
    if not expanded.strip() or "\0" in expanded:
        raise InputError(f"{str(text)!r} is not a path; give the name of a file")
    path = (folder or Path.cwd()) / os.path.expanduser(expanded)  # noqa: PTH111
    # Only `..` needs the file system: after a link, it leads to the parent of the link's target.
    return Path(os.path.realpath(path.parent), path.name) if ".." in path.parts else path.absolute()


def escape_path(path: Path | str) -> str:
    """The text that `expand_path` leaves as `path`."""
    return str(path).replace("${", "${:-$}{")


def _substitute(match: re.Match[str]) -> str:
    if match["literal"]:
        return "$"
    name = match["name"]
    value = os.environ.get(name) or match["default"]
    if value is None:
        raise InputError(
            f"the environment variable {name} is not set; set it, or write ${{{name}:-DEFAULT}}"
        )
    return value
