"""From a tree of nodes to a Spec, or to messages that give the line, the key and the cure."""

import re
from typing import Any, NamedTuple

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from deepspat_cli.errors import InputError
from deepspat_cli.options import suggest
from deepspat_cli.spec.document import Node
from deepspat_cli.spec.keys import Key, dotted, fields_at
from deepspat_cli.spec.sections import Spec

MAX_MESSAGES = 10
EXPECTED = {
    "bool": "true or false",
    "dict": "keys and values",
    "model": "keys and values",
    "float": "a number",
    "finite": "a finite number",
    "int": "a whole number",
    "list": "a list, as in [a, b]",
    "tuple": "a list, as in [a, b]",
    "path": "a path",
    "string": "text",
}
"""By the first word of pydantic's name for an error."""


class Violation(NamedTuple):
    key: Key
    node: Node
    """The value at `key` or, if it is missing, the section that lacks it."""
    error: ErrorDetails


def validate(root: Node) -> Spec:
    while True:
        try:
            spec = Spec.model_validate(root.plain())
        except ValidationError as failure:
            faults = [_locate(root, error) for error in failure.errors(include_url=False)]
            if not sum(_reread(fault) for fault in faults):
                raise InputError(_report(root, faults)) from None
        else:
            _refuse_truth_as_number(root, spec.model_dump(), ())
            return spec


def _refuse_truth_as_number(node: Node, taken: Any, key: Key) -> None:
    """Pydantic takes true for 1, but `nugget: true` does not mean a nugget of 1."""
    if isinstance(node.value, bool) and type(taken) in (int, float):
        kind = EXPECTED[type(taken).__name__]
        raise InputError(f"{node.place}: {dotted(key)} should be {kind}, not {node.text}")
    if isinstance(taken, dict | list | tuple):
        for step, item in taken.items() if isinstance(taken, dict) else enumerate(taken):
            if child := node.child(step):
                _refuse_truth_as_number(child, item, (*key, step))


def _locate(root: Node, error: ErrorDetails) -> Violation:
    """Follow an error's location, passing over the steps that only name a member of a union."""
    node, key = root, []
    for step in error["loc"]:
        if child := node.child(step):
            node = child
            key.append(step)
    if error["type"] == "missing":
        key.append(error["loc"][-1])
    return Violation(tuple(key), node, error)


def _reread(fault: Violation) -> bool:
    """Give a scalar the meaning that its key asks for, where it has one.

    A column called 2020 is text, and a section or list with nothing after its colon is empty.
    """
    node, kind = fault.node, fault.error["type"]
    if node.value is None and node.text == "":
        if kind in ("model_type", "dict_type") or fault.key == ("model",):
            node.value = {}
        elif kind == "list_type":
            node.value = []
        return node.value is not None
    if kind == "string_type" and isinstance(node.value, int | float):
        node.value = node.text
        return True
    return False


def _report(root: Node, faults: list[Violation]) -> str:
    """One message for each key at fault. Of a union, only the members that came closest speak."""
    by_key: dict[Key, list[Violation]] = {}
    for fault in faults:
        by_key.setdefault(fault.key, []).append(fault)
    outer = {key[:length] for key in by_key for length in range(len(key))}
    misspelt = {key[:-1] for key, _, error in faults if error["type"] == "extra_forbidden"}
    shown = [
        group
        for key, group in by_key.items()
        if key not in outer and not (group[0].error["type"] == "missing" and key[:-1] in misspelt)
    ]
    shown.sort(key=lambda group: group[0].node.line)
    lines = [f"{group[0].node.place}: {_message(root, group)}" for group in shown[:MAX_MESSAGES]]
    if len(shown) > MAX_MESSAGES:
        lines.append(f"and {len(shown) - MAX_MESSAGES:,} more")
    return "\n".join(lines)


def _message(root: Node, faults: list[Violation]) -> str:
    key, node, error = faults[0]
    name = dotted(key) or "the spec"
    if error["type"] == "missing":
        return f"{name} is missing; add it"
    if error["type"] == "extra_forbidden":
        return f"unknown key {name[:200]}; {_nearest_key(root, key)}"
    for fault in faults:
        if fault.error["type"] in ("value_error", "assertion_error"):
            return f"{name}: {fault.error['ctx']['error']}"
    if error["loc"][-1:] == ("[key]",):
        return f"unknown key {name}; {suggest(str(key[-1]), _choices(error))}"
    expected = " or ".join(dict.fromkeys(_expected(fault.error) for fault in faults))
    message = f"{name} should be {expected}, not {_shown(node)}"
    choices = [choice for fault in faults for choice in _choices(fault.error)]
    if isinstance(node.value, str) and (cure := suggest(node.value.lower(), choices)).endswith("?"):
        message += f"; {cure}"
    return message


def _nearest_key(root: Node, key: Key) -> str:
    """The cure for an unknown key, which may be a good one in the wrong section."""
    word = str(key[-1])
    for section in [(), *((name,) for name in Spec.model_fields)]:
        if word in fields_at(root, section) and word != "type":
            return f"did you mean '{dotted((*section, word))}'? Check the indentation"
    return suggest(word.lower(), fields_at(root, key[:-1]))


def _choices(error: ErrorDetails) -> list[str]:
    is_literal = error["type"] == "literal_error"
    return re.findall(r"'([^']*)'", error["ctx"]["expected"]) if is_literal else []


def _expected(error: ErrorDetails) -> str:
    kind, context = error["type"], error.get("ctx", {})
    if kind == "too_short":
        return f"a list of at least {context['min_length']}"
    if kind == "too_long":
        return f"a list of at most {context['max_length']:,}"
    return EXPECTED.get(kind.split("_")[0]) or error["msg"].removeprefix("Input should be ")


def _shown(node: Node) -> str:
    if isinstance(node.value, list):
        return f"a list of {len(node.value):,}"
    if isinstance(node.value, dict):
        return "keys and values"
    if node.value is None:
        return "empty"
    return repr(node.value[:60]) if isinstance(node.value, str) else str(node.text)[:60]
