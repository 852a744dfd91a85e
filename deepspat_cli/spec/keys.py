"""Dotted keys: which ones a section has, and setting the value of one."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, get_args, get_origin

from pydantic.fields import FieldInfo

from deepspat_cli.errors import InputError
from deepspat_cli.options import Options, Registry
from deepspat_cli.spec.document import MAX_DEPTH, Node
from deepspat_cli.spec.sections import Spec

Key = tuple[str | int, ...]


def dotted(key: Key) -> str:
    return ".".join(map(str, key))


def fields_at(root: Node, key: Sequence[str | int]) -> dict[str, FieldInfo]:
    """The fields of the section at `key`, which for a layer or a model depend on its `type`."""
    parts: list[Any] = [Spec]
    node: Node | None = root
    for step in key:
        fields = _fields(parts, node)
        node = node.child(step) if node else None
        if isinstance(step, str) and step in fields:
            parts = [*fields[step].metadata, *_parts(fields[step].annotation)]
    return _fields(parts, node)


def assign(root: Node, name: str, value: Node) -> None:
    """Put `value` at the dotted key `name`, making any sections that lead to it."""
    steps = re.sub(r"\[(\d+)\]", r".\1", name.strip()).split(".")
    if not all(steps) or len(steps) > MAX_DEPTH:
        raise InputError(f"{value.place}: '{name}' is not a key; write one such as model.solver")
    node = root
    key: Key = ()
    while steps:
        if node.value is None:
            node.value, node.text = {}, None
        if key and _holds_names(fields_at(root, key[:-1]).get(str(key[-1]))):
            steps = [".".join(steps)]
        step = _step(node, key, steps.pop(0), value.place)
        child = (node.child(step) or Node(None, value.origin)) if steps else value
        if isinstance(node.value, list) and step == len(node.value):
            node.value.append(child)
        else:
            node.value[step] = child
        node, key = child, (*key, step)


def _step(node: Node, key: Key, step: str, place: str) -> str | int:
    is_index = step.isascii() and step.isdigit() and len(step) < 9
    if isinstance(node.value, list):
        if not is_index or int(step) > len(node.value):
            raise InputError(
                f"{place}: {dotted(key)} is a list of {len(node.value)}, counted from 0, "
                f"and has no item '{step}'"
            )
        return int(step)
    if not isinstance(node.value, dict):
        raise InputError(f"{place}: {dotted(key)} is a single value, and has no key '{step}'")
    if is_index and not node.value and key[:1] == ("warp",):
        raise InputError(
            f"{place}: the spec does not list {dotted(key)}, so it has no item {step}; "
            "set the whole list"
        )
    return step


def _holds_names(field: FieldInfo | None) -> bool:
    """Whether a field maps the user's own names, which may have dots in them, to plain values."""
    parts = list(_parts(field.annotation)) if field else []
    return any(get_origin(part) is dict for part in parts) and not _fields(parts, None)


def _parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        yield from _parts(argument)


def _fields(parts: list[Any], node: Node | None) -> dict[str, FieldInfo]:
    classes = [
        part
        for part in parts
        if get_origin(part) is None and isinstance(part, type) and issubclass(part, Options)
    ]
    for registry in (part for part in parts if isinstance(part, Registry)):
        kind = node.child("type") if node else None
        try:
            classes = [registry.classes[kind.value] if kind else type(registry.build({}))]
        except (KeyError, TypeError, ValueError):
            classes = list(registry.classes.values())
    return {name: field for cls in classes for name, field in cls.model_fields.items()}
