"""Sections of the spec, and the registries that choose a section's class by its `type`."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib.metadata import entry_points
from typing import Any, Generic, TypeVar, cast

from pydantic import BaseModel, ConfigDict, GetJsonSchemaHandler
from pydantic_core import CoreSchema, core_schema


class Options(BaseModel):
    """One section of the spec: immutable, and closed to unknown keys."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def suggest(word: str, choices: Iterable[str]) -> str:
    """The cure for a misspelt name: the nearest valid one, or else some that there are."""
    names = list(choices)
    if nearest := get_close_matches(word, names, n=1) or get_close_matches(
        word.lower(), names, n=1
    ):
        return f"did you mean '{nearest[0]}'?"
    return "choose from " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")


Base = TypeVar("Base")
Kind = TypeVar("Kind", bound=Options)


class Plugins(Generic[Base]):
    """Classes by their `name`, with those of an entry-point group."""

    def __init__(self, group: str) -> None:
        self._group = group
        self._classes: dict[str, type[Base]] = {}
        self._plugins_loaded = False

    def register(self, cls: type[Base]) -> type[Base]:
        """Class decorator: offer `cls` to specs."""
        self._classes[self._name(cls)] = cls
        return cls

    @property
    def classes(self) -> dict[str, type[Base]]:
        if not self._plugins_loaded:
            self._plugins_loaded = True
            for plugin in entry_points(group=self._group):
                self.register(plugin.load())
        return self._classes

    def _name(self, cls: Any) -> str:
        return cls.name


class Registry(Plugins[Kind]):
    """Sections of the spec, by the default of their `type` field.

    As an annotation, `Annotated[Base, registry]`, it makes pydantic validate a section with
    the class that is registered under the section's `type`.
    """

    def __init__(self, group: str, default: str | None = None) -> None:
        super().__init__(group)
        self._default = default

    def _name(self, cls: Any) -> str:
        return cls.model_fields["type"].default

    def build(self, section: Any) -> Kind:
        if isinstance(section, tuple(self.classes.values())):
            return cast(Kind, section)
        if not isinstance(section, dict):
            raise ValueError(
                f"expected keys and values, as in {{type: {min(self.classes, default='name')}}}"
            )
        name = section.get("type", self._default)
        if not isinstance(name, str) or name not in self.classes:
            fault = "`type` is missing" if name is None else f"unknown type '{name}'"
            raise ValueError(f"{fault}; {suggest(str(name), self.classes)}")
        return self.classes[name].model_validate(section)

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> CoreSchema:
        as_its_own_class = core_schema.plain_serializer_function_ser_schema(
            lambda section, info: section.model_dump(mode=info.mode, exclude_none=True),
            info_arg=True,
        )
        return core_schema.no_info_plain_validator_function(
            self.build, serialization=as_its_own_class
        )

    def __get_pydantic_json_schema__(self, _: CoreSchema, handler: GetJsonSchemaHandler) -> Any:
        choices = [cls.__pydantic_core_schema__ for cls in self.classes.values()]
        return handler(core_schema.union_schema(list(choices) or [core_schema.dict_schema()]))
