"""What a raster says of itself: where its cells lie, and what its bands hold."""

from pathlib import Path
from typing import Any, NamedTuple

from deepspat_cli.data.crs import canonical
from deepspat_cli.errors import InputError
from deepspat_cli.io.raster.classes import Classes, read_classes
from deepspat_cli.io.raster.files import open_raster


class Band(NamedTuple):
    name: str
    """Its description, or else band_1, band_2 and so on."""
    unit: str | None
    classes: Classes
    """Empty unless its codes have labels."""


class Header(NamedTuple):
    path: Path
    crs: str | None
    transform: Any
    """rasterio's Affine, from the pixel and the row to the coordinates."""
    height: int
    width: int
    bands: list[Band]

    @classmethod
    def of(cls, file: Any, path: Path) -> "Header":
        """Of the open `file`."""
        if file.transform.is_identity:
            raise InputError(f"{path} does not say where its cells lie; georeference it in a GIS")
        crs = canonical(file.crs.to_wkt(version="WKT2_2019")) if file.crs else None
        classes = read_classes(path)
        bands = [
            Band(description or f"band_{number}", unit, classes.get(number, {}))
            for number, description, unit in zip(
                file.indexes, file.descriptions, file.units, strict=True
            )
        ]
        return cls(path, crs, file.transform, file.height, file.width, bands)

    def names(self, band: Band) -> list[str]:
        """What a spec may call the `band`. A lone one also goes by its file's name."""
        return [band.name, self.path.stem] if len(self.bands) == 1 else [band.name]

    @property
    def corners(self) -> list[tuple[float, float]]:
        return [self.transform @ (i, j) for i in (0, self.width) for j in (0, self.height)]


def read_header(path: Path) -> Header:
    with open_raster(path) as file:
        return Header.of(file, path)
