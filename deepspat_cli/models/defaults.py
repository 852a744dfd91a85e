"""The stacks that a spec gets when it names none. They depend on the kind of data alone."""

from deepspat_cli.data.dataset import Dataset
from deepspat_cli.warp.affine import Affine
from deepspat_cli.warp.awu import Axial
from deepspat_cli.warp.latitude import Latitude
from deepspat_cli.warp.layer import Layer
from deepspat_cli.warp.lft import Moebius
from deepspat_cli.warp.options import Warp
from deepspat_cli.warp.rbf import Radial, VolumeRadial
from deepspat_cli.warp.sphere_lft import SphereMoebius
from deepspat_cli.warp.sphere_rbf import SphereRadial


def default_warp(warp: Warp, data: Dataset) -> Warp:
    """`warp` with all that it leaves out filled in, checked against `data`."""
    encoding, timed, responses = data.encoding, data.time is not None, data.values.shape[1]
    dims, align = len(encoding.coords), SphereMoebius() if encoding.sphere else Affine()
    warp = warp.with_defaults(
        space=_of_the_sphere(dims) if encoding.sphere else _of_a_box(dims),
        time=_axis(1) if timed else [],
        align=[align] if responses > 1 else [],
    )
    space = {"domain": "sphere" if encoding.sphere else "plane"}
    if dims == 3:
        space["vertical"] = "own" if encoding.own_vertical else "shared"
    warp = warp.model_copy(update=space)
    warp.check(dims, timed, responses)
    return warp


def axial_stack(dims: int) -> list[Layer]:
    return [layer for dim in range(1, dims + 1) for layer in _axis(dim)]


def _of_a_box(dims: int) -> list[Layer]:
    bends: dict[int, list[Layer]] = {
        1: [],
        2: [Radial(), Radial(), Radial(), Moebius()],
        3: [Radial(), Radial(), VolumeRadial(), Moebius()],
    }
    return axial_stack(dims) + bends[dims]


def _of_the_sphere(dims: int) -> list[Layer]:
    """Latitudes are stretched first, while they are still the Earth's own."""
    bends = [*(SphereRadial(res=res) for res in (1, 2, 3)), SphereMoebius()]
    return [Latitude(r=24), Latitude(r=6), *bends, *(_axis(3) if dims == 3 else [])]


def _axis(dim: int) -> list[Layer]:
    """A fine and a broad stretch. Their sigmoids reach past the box, so they start as a line."""
    return [
        Axial(dim=dim, r=40, grad=45.0, lims=(-0.62, 0.62)),
        Axial(dim=dim, r=12, grad=10.0, lims=(-1.0, 1.0)),
    ]
