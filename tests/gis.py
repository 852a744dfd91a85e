"""Small GIS files, written and read by the libraries themselves."""

import warnings

import numpy as np
import pyarrow as pa
import pyogrio
import rasterio
import shapely
from pyproj import Transformer

UTM = "EPSG:32632"
WGS84 = "EPSG:4326"
NORTH_UP = rasterio.Affine(30, 0, 500_000, 0, -20, 5_400_000)


def moved(points, source, target):
    transformer = Transformer.from_crs(source, target, always_xy=True)
    return np.column_stack(transformer.transform(*np.transpose(points)))


def save_raster(path, bands, crs=UTM, transform=NORTH_UP, nodata=None, **attributes):
    """`bands` are arrays by their descriptions."""
    values = np.array(list(bands.values()))
    shape = dict(zip(("count", "height", "width"), values.shape, strict=True))
    place = {"crs": crs, "transform": transform, "nodata": nodata}
    with rasterio.open(path, "w", driver="GTiff", dtype=values.dtype, **shape, **place) as file:
        file.write(values)
        file.descriptions = list(bands)
        for name, value in attributes.items():
            setattr(file, name, value)
    return path


def centres(transform, shape):
    """The x and the y of each cell's centre, as [rows, pixels]."""
    row, pixel = np.indices(shape) + 0.5
    return transform @ (pixel, row)


def save_categories(path, labels):
    """Beside a raster, the `labels` of its codes, as GDAL lists them."""
    names = "".join(
        f"<Category>{labels.get(code, '')}</Category>" for code in range(max(labels) + 1)
    )
    band = f'<PAMRasterBand band="1"><CategoryNames>{names}</CategoryNames></PAMRasterBand>'
    path.with_name(f"{path.name}.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    return path


def load_raster(path):
    """The bands by their descriptions, and the file's profile."""
    with rasterio.open(path) as file:
        return dict(zip(file.descriptions, file.read(), strict=True)), file.profile


def save_features(path, shapes, crs=UTM, layer=None, **columns):
    table = pa.table(columns | {"geom": pa.array(shapely.to_wkb(shapes), pa.binary())})
    kind = shapes[0].geom_type + " Z" * shapes[0].has_z if len(shapes) else "Polygon"
    with warnings.catch_warnings(action="ignore"):  # of a missing CRS
        pyogrio.write_arrow(
            table, str(path), layer=layer, geometry_name="geom", geometry_type=kind, crs=crs
        )
    return path


def load_features(path):
    """The attributes, the geometries and the CRS."""
    about, table = pyogrio.read_arrow(path)
    frame = table.to_pandas()
    return frame, shapely.from_wkb(frame.pop(about["geometry_name"]).to_numpy()), about["crs"]
