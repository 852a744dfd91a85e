"""Specs from files, with overrides and with variables in their paths, and back to text."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from deepspat_cli.errors import InputError
from deepspat_cli.io.text import read_bytes, to_utf8
from deepspat_cli.spec import document
from deepspat_cli.spec.document import Node, Origin
from deepspat_cli.spec.keys import assign
from deepspat_cli.spec.sections import Spec
from deepspat_cli.spec.validation import validate

MAX_BYTES = 2**20
PATHS = (("data", "path"), ("data", "rasters"), ("validation", "test"))

VARIABLE = re.compile(r"\$\{(?P<name>\w+)(:-(?P<default>[^{}]*))?\}|\$\{:-(?P<literal>\$)\}")


def load_spec(path: Path | str, overrides: Sequence[str] = ()) -> Spec:
    """The spec in a file, changed by `overrides` of the form `dotted.key=YAML value`."""
    path = Path(path)
    content = read_bytes(path, MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{path} is larger than {MAX_BYTES // 2**20} MiB, the limit for a spec; "
            "if it is a data file, `deepspat init` writes a spec for it"
        )
    origin = Origin(str(path), path.absolute().parent, has_lines=True)
    root = document.parse(to_utf8(content, path).decode(), origin)
    if not isinstance(root.value, dict | None):
        raise InputError(
            f"{path} is not a spec, which has sections such as `data:`; "
            "if it is a data file, `deepspat init` writes a spec for it"
        )
    root.value = root.value or {}
    for override in overrides:
        name, equals, text = override.partition("=")
        origin = Origin(f"--set {override[:80]}", Path.cwd())
        if not equals:
            raise InputError(f"{origin.name}: write KEY=VALUE, as in --set model.solver=nngp")
        assign(root, name, document.parse(text, origin))
    return _finished(root)


def with_values(spec: Spec, values: Mapping[str, Any], base: Path) -> Spec:
    """`spec` with a new value at each dotted key. Relative paths start from `base`."""
    root = Node.of(_plain(spec), Origin("the spec", base))
    for name, value in values.items():
        assign(root, name, Node.of(value, Origin(f"{name} = {value}"[:100], base)))
    return _finished(root)


def dump_spec(spec: Spec) -> str:
    """YAML with every default filled in, which loads as an equal spec."""
    return document.dump(_plain(spec))


def json_schema() -> dict[str, Any]:
    schema = Spec.model_json_schema()
    return {"$schema": "https://json-schema.org/draft/2020-12/schema"} | schema


def _plain(spec: Spec) -> dict[str, Any]:
    sections = spec.model_dump(mode="json", exclude_none=True)
    for section, key in PATHS:
        if isinstance(paths := sections.get(section, {}).get(key), list):
            sections[section][key] = list(map(escape_path, paths))
        elif paths is not None:
            sections[section][key] = escape_path(paths)
    return sections


def _finished(root: Node) -> Spec:
    for section, key in PATHS:
        node = (parent := root.child(section)) and parent.child(key)
        if node:
            for item in node.value if isinstance(node.value, list) else [node]:
                _expand(item, f"{section}.{key}")
    return validate(root)


def _expand(node: Node, key: str) -> None:
    if node.value is not None and node.text is not None:
        try:
            node.value = str(expand_path(node.text, node.origin.folder))
        except InputError as fault:
            raise InputError(f"{node.place}: {key}: {fault}") from None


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
