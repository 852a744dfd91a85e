"""The spec's `warp` section."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat

from deepspat_cli.errors import InputError
from deepspat_cli.options import Options
from deepspat_cli.warp.layer import AnyLayer, Domain, Layer, require

MAX_LAYERS = 50
MAX_WEIGHTS = 10_000

Stack = Annotated[list[AnyLayer], Field(max_length=MAX_LAYERS)]
Shrinkage = Literal["auto", "none"] | PositiveFloat


class Warp(Options):
    """The layers that warp space and time. A stack that is left out takes the model's default."""

    domain: Literal["auto", "plane", "sphere"] = "auto"
    """`auto` is the sphere for geographic data that reach over 3,500 km from their centre, unless
    the spec names a layer, a solver or a parameter that only one of the two has."""
    vertical: Literal["auto", "own", "shared"] = "auto"
    """Whether a third coordinate has its `own` range, and so any unit, or is a length like the
    other two. `auto` is own, unless anisotropy is off or the spec gives values to a shared one."""
    space: Stack | None = None
    """[] is the stationary model."""
    time: Stack | None = None
    align: Stack | None = None
    """For several responses: applied before `space` to each response after the first."""
    shrinkage: Shrinkage = "auto"
    """The strength s of a Gaussian penalty, with sd 1/s, on the raw weights."""

    def with_defaults(self, **stacks: Stack) -> Warp:
        """A copy in which no stack is left out: it is as given, as in `stacks`, or empty."""
        missing = [name for name in ("space", "time", "align") if getattr(self, name) is None]
        return self.model_copy(update={name: stacks.get(name, []) for name in missing})

    def suits(self, domain: Domain) -> bool:
        """Whether all the layers of space that it names do."""
        return all(layer.suits(domain) for layer in (*(self.space or []), *(self.align or [])))

    def check(self, dims: int, timed: bool, responses: int) -> None:
        """Refuse layers that do not suit data of this kind, with `dims` coordinates in the spec."""
        if self.time and not timed:
            raise InputError("warp.time needs data that depend on time; set data.time or remove it")
        if self.align and responses == 1:
            raise InputError("warp.align needs several responses in data.response; remove it")
        weights, on_sphere = 0, self.domain == "sphere"
        for name, axes in (("space", dims), ("time", 1), ("align", dims)):
            for index, layer in enumerate(getattr(self, name) or []):
                try:
                    _check_domain(layer, "sphere" if on_sphere and name != "time" else "plane")
                    weights += len(layer.start(axes))
                except ValueError as fault:
                    raise InputError(f"warp.{name}[{index}] ({layer.type}): {fault}") from None
        if weights > MAX_WEIGHTS:
            raise InputError(
                f"the warp has {weights:,} weights and the limit is {MAX_WEIGHTS:,}; "
                "use fewer or smaller layers"
            )


def _check_domain(layer: Layer, domain: Domain) -> None:
    cures = {
        "plane": "it is for the sphere, which needs data.geographic and no `warp.domain: plane`",
        "sphere": "it is for the plane; the sphere has sphere_rbf, sphere_lft and latitude",
    }
    require(layer.suits(domain), cures[domain])
