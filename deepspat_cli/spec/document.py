"""YAML as a tree of values that remember where they were written.

Scalars follow YAML 1.2, so `1e-3` is a number while `no`, `on`, `12:30` and dates are text.
Nothing in a document can name a class or run code.

PyYAML only splits the text into events. A library's loader, even ruamel.yaml's, would turn the
label 007 into 7 and a date into an object, and has no limit on nesting or on aliases.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import yaml

from deepspat_cli.errors import InputError
from deepspat_cli.options import Options

MAX_DEPTH = 20
MAX_VALUES = 100_000
MAX_CHARACTERS = 2**21
"""Values and characters are counted with every alias written out."""
TOO_DEEP = f"values are nested more than {MAX_DEPTH} deep, which is the limit"
FALSE_SPACES = {
    "\t": "indent with spaces, not tabs",
    "\u00a0": "replace the no-break spaces near here with plain ones",
}

WORDS = (
    dict.fromkeys(["", "~", "null", "Null", "NULL"])
    | dict.fromkeys(["true", "True", "TRUE"], True)
    | dict.fromkeys(["false", "False", "FALSE"], False)
)
INTEGER = re.compile(r"[-+]?(0|[1-9][0-9]{0,30})")
DECIMAL = re.compile(r"[-+]?(\.[0-9]+|(0|[1-9][0-9]*)(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
TEXT_TAGS = ("!", "tag:yaml.org,2002:str")
PLAIN_TAGS = (None, *(f"tag:yaml.org,2002:{tag}" for tag in ("map", "seq", "int", "float", "bool")))


@dataclass(frozen=True)
class Origin:
    """A spec file, or one setting from elsewhere."""

    name: str
    folder: Path
    """What its paths are relative to."""
    has_lines: bool = False

    def place(self, line: int) -> str:
        return f"{self.name}, line {line}" if self.has_lines else self.name


@dataclass
class Node:
    value: Any
    """A scalar, a list of nodes, or a dict of nodes."""
    origin: Origin
    line: int = 1
    text: str | None = None
    """A scalar as it was spelt."""
    quoted: bool = False

    @classmethod
    def of(cls, value: Any, origin: Origin) -> Node:
        if isinstance(value, Options):
            value = value.model_dump(exclude_none=True)
        if isinstance(value, np.generic | np.ndarray):
            value = value.tolist()
        if isinstance(value, Mapping):
            return cls({str(key): cls.of(item, origin) for key, item in value.items()}, origin)
        if isinstance(value, list | tuple):
            return cls([cls.of(item, origin) for item in value], origin)
        return cls(str(value) if isinstance(value, PurePath) else value, origin, text=str(value))

    @property
    def place(self) -> str:
        return self.origin.place(self.line)

    def child(self, key: str | int) -> Node | None:
        if isinstance(self.value, dict):
            return self.value.get(key)
        if isinstance(self.value, list) and isinstance(key, int) and key < len(self.value):
            return self.value[key]
        return None

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: node.plain() for key, node in self.value.items()}
        if isinstance(self.value, list):
            return [node.plain() for node in self.value]
        return self.value


def parse(text: str, origin: Origin) -> Node:
    try:
        events = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        return _Builder(events, origin).document()
    except yaml.MarkedYAMLError as fault:
        line = fault.problem_mark.line if fault.problem_mark else 0
        near = "".join(text.splitlines()[max(line - 1, 0) : line + 1])
        raise InputError(f"{origin.place(line + 1)}: {_explained(fault, near)}") from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError(
            f"{origin.name} is not YAML: it holds characters that are not text"
        ) from None


def dump(values: Any) -> str:
    """YAML that `parse` reads back as `values`."""
    return yaml.dump(
        values, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100, indent=2
    )


def inline(value: Any) -> str:
    """YAML for `value` on one line."""
    text = yaml.dump(
        {0: value}, Dumper=_Dumper, default_flow_style=True, allow_unicode=True, width=10**9
    )
    return text.strip().removeprefix("{0: ").removesuffix("}")


def _explained(fault: yaml.MarkedYAMLError, near: str) -> str:
    problem = str(fault.problem)
    if "nesting depth" in problem:  # the parser looks ahead, and can meet its own limit first
        return TOO_DEEP
    if fault.context and fault.context_mark:
        problem += f" ({fault.context} from line {fault.context_mark.line + 1})"
    cures = (cure for space, cure in FALSE_SPACES.items() if space in near)
    return f"not valid YAML: {problem}; {next(cures, 'check indentation, brackets and quotes')}"


def _scalar(text: str) -> Any:
    if text in WORDS:
        return WORDS[text]
    if INTEGER.fullmatch(text):
        return int(text)
    return float(text) if DECIMAL.fullmatch(text) else text


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def text(self, text: str) -> yaml.Node:
        bare = isinstance(_scalar(text), str) and text.isprintable()
        return self.represent_scalar("tag:yaml.org,2002:str", text, None if bare else '"')

    def items(self, items: list[Any]) -> yaml.Node:
        flat = not any(isinstance(item, dict) for item in items)
        return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=flat)


_Dumper.add_representer(str, _Dumper.text)
_Dumper.add_representer(list, _Dumper.items)


class _Builder:
    """Builds nodes from the parser's events, stopping as soon as a limit is passed."""

    def __init__(self, events: Iterator[Any], origin: Origin) -> None:
        self._events = events
        self._origin = origin
        self._anchors: dict[str, Node] = {}
        self._values = 0
        self._characters = 0
        self._line = 1

    def document(self) -> Node:
        roots = []
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and (node := self._node(event, 0)).text != "":
                roots.append(node)
            if len(roots) > 1:
                raise self._fault("a second document begins here; remove it, or the --- before it")
        return roots[0] if roots else Node(None, self._origin, text="")

    def _node(self, event: Any, depth: int) -> Node:
        self._line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._fault(
                    f"*{event.anchor} names no earlier anchor; quote text that begins with *"
                )
            return self._copy(self._anchors[event.anchor], depth)
        self._count(depth, getattr(event, "value", ""))
        if event.tag not in (*PLAIN_TAGS, *TEXT_TAGS):
            raise self._fault(f"the tag {event.tag} is not allowed; write a plain value")
        node = Node(None, self._origin, self._line)
        if isinstance(event, yaml.ScalarEvent):
            node.text, node.quoted = event.value, bool(event.style) or event.tag in TEXT_TAGS
            node.value = event.value if node.quoted else _scalar(event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            node.value = list(self._children(depth))
        else:
            node.value = self._mapping(self._children(depth))
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _children(self, depth: int) -> Iterator[Node]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield self._node(event, depth + 1)

    def _mapping(self, children: Iterator[Node]) -> dict[str, Node]:
        written: dict[str, Node] = {}
        merged: dict[str, Node] = {}
        for key, node in zip(children, children, strict=True):
            self._line = key.line
            if key.text is None:
                raise self._fault("a key must be a name, not a list or a mapping")
            if key.text in written:
                raise self._fault(
                    f"the key '{key.text}' is also on line {written[key.text].line}; remove one"
                )
            sources = node.value if isinstance(node.value, list) else [node]
            merges = key.text == "<<" and not key.quoted
            if merges and all(isinstance(source.value, dict) for source in sources):
                for source in sources:
                    merged = source.value | merged
            else:
                written[key.text] = replace(node, line=key.line)
        return merged | written

    def _copy(self, node: Node, depth: int) -> Node:
        value = node.value
        self._count(depth, "".join(value) if isinstance(value, dict) else node.text or "")
        if isinstance(value, dict):
            value = {key: self._copy(item, depth + 1) for key, item in value.items()}
        elif isinstance(value, list):
            value = [self._copy(item, depth + 1) for item in value]
        return replace(node, value=value)

    def _count(self, depth: int, text: str) -> None:
        self._values += 1
        self._characters += len(text)
        if depth > MAX_DEPTH:
            raise self._fault(TOO_DEEP)
        if self._values > MAX_VALUES or self._characters > MAX_CHARACTERS:
            raise self._fault(
                f"with its aliases written out the spec passes the limit of {MAX_VALUES:,} values "
                f"or {MAX_CHARACTERS:,} characters"
            )

    def _fault(self, problem: str) -> InputError:
        return InputError(f"{self._origin.place(self._line)}: {problem}")
