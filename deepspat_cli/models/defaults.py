"""The stacks that a spec gets when it names none. They depend on the kind of data alone."""

from deepspat_cli.data.dataset import Dataset
from deepspat_cli.warp.affine import Affine
from deepspat_cli.warp.awu import Axial
from deepspat_cli.warp.layer import Layer
from deepspat_cli.warp.lft import Moebius
from deepspat_cli.warp.options import Warp
from deepspat_cli.warp.rbf import Radial


def default_warp(warp: Warp, data: Dataset) -> Warp:
    """`warp` with the stacks that it leaves out filled in, checked against `data`."""
    dims, timed, responses = data.coords.shape[1], data.time is not None, data.values.shape[1]
    space = [layer for dim in range(1, dims + 1) for layer in _axis(dim)]
    if dims == 2:
        space += [Radial(), Radial(), Radial(), Moebius()]
    warp = warp.with_defaults(
        space=space, time=_axis(1) if timed else [], align=[Affine()] if responses > 1 else []
    )
    warp.check(dims, timed, responses)
    return warp


def _axis(dim: int) -> list[Layer]:
    """A fine and a broad stretch. Their sigmoids reach past the box, so they start as a line."""
    return [
        Axial(dim=dim, r=40, grad=45.0, lims=(-0.62, 0.62)),
        Axial(dim=dim, r=12, grad=10.0, lims=(-1.0, 1.0)),
    ]
