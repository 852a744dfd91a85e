"""What a spec says of the space that its sites lie in, before any data are read."""

from collections.abc import Iterator

from deepspat_cli.errors import InputError
from deepspat_cli.readers.geography import SpaceChoice
from deepspat_cli.spec import Spec
from deepspat_cli.warp.anisotropy import MERIDIONAL, VERTICAL_RANGE

OF_THE_PLANE = ("anisotropy.stretch", "anisotropy.shear", "anisotropy.dip", "velocity")
"""How the names begin of the parameters that the sphere lacks, or has in another sense."""
OF_ALL_THREE_AXES = ("range", "anisotropy.stretch", "anisotropy.shear")
"""Likewise, of those whose sense depends on whether a third coordinate is a length."""


def space_to_fit(spec: Spec) -> SpaceChoice:
    model = spec.model
    names = [*model.init, *model.fixed]
    shared = not model.anisotropy or any(name.startswith(OF_ALL_THREE_AXES) for name in names)
    return _space(spec, names, own_vertical=not (shared or model.needs_a_box()))


def space_to_simulate(spec: Spec) -> SpaceChoice:
    """With no data to scale it by, a third coordinate is a length unless it is given a range."""
    truths = spec.simulate.parameters if spec.simulate else {}
    return _space(spec, [*spec.model.init, *spec.model.fixed, *truths], own_vertical=False)


def _space(spec: Spec, parameters: list[str], own_vertical: bool) -> SpaceChoice:
    _check(spec)
    warp = spec.warp
    if warp.vertical == "auto":
        own_vertical |= VERTICAL_RANGE in parameters
    else:
        own_vertical = warp.vertical == "own"
    if warp.domain == "sphere":
        return SpaceChoice("sphere", own_vertical)
    if key := next(_keys_of_the_plane(spec, parameters), None):
        return SpaceChoice(
            "plane", own_vertical, f"remove {key} to use the sphere, or fit a smaller region"
        )
    for_the_sphere = MERIDIONAL in parameters or not warp.suits("plane")
    return SpaceChoice("sphere" if for_the_sphere else "auto", own_vertical)


def _keys_of_the_plane(spec: Spec, parameters: list[str]) -> Iterator[str]:
    warp = spec.warp
    if warp.domain == "plane":
        yield "`warp.domain: plane`"
    if warp.vertical == "shared":
        yield "`warp.vertical: shared`"
    if key := spec.model.needs_a_box():
        yield f"`{key}`"
    if not warp.suits("sphere"):
        yield "the plane's layers from `warp`"
    yield from (f"the value of `{name}`" for name in parameters if name.startswith(OF_THE_PLANE))


def _check(spec: Spec) -> None:
    warp, data, key = spec.warp, spec.data, spec.model.needs_a_box()
    if warp.vertical == "own" and len(data.coords) < 3:
        raise InputError("warp.vertical is for a third coordinate; add one, or remove the key")
    if warp.domain != "sphere":
        return
    if not data.geographic:
        raise InputError("warp.domain: sphere needs degrees; set data.geographic, or remove it")
    if key or warp.vertical == "shared":
        key = key or "warp.vertical: shared"
        raise InputError(f"warp.domain: sphere does not go with `{key}`; remove one of them")
