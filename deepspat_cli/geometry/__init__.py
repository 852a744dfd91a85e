"""Where points are: on a box or on the sphere, with projections, distances and neighbours."""

from deepspat_cli.data.dataset import Array, Encoding
from deepspat_cli.geometry.base import Box, Geometry
from deepspat_cli.geometry.sphere import Sphere


def geometry_of(sites: Array, encoding: Encoding) -> Geometry:
    """The one that holds `sites` [S, D]."""
    if encoding.sphere:
        assert encoding.projection
        return Sphere.around(sites, middle=encoding.projection)
    return Box.around(sites, encoding.own_vertical)
