"""A data file opens no other file. Each here names a local file that the test itself wrote."""

import sqlite3
import zipfile

import h5py
import numpy as np
import pytest
import rasterio
import shapely
import xarray as xr

from deepspat_cli.errors import InputError
from deepspat_cli.io.formats import read_file, read_polygon_features
from deepspat_cli.io.request import Request
from tests.cases import deepspat
from tests.gis import save_features, save_raster

FIELD = np.arange(6.0).reshape(2, 3)
POINTS = shapely.points([[1, 2], [3, 4]])
REFUSAL = "may not open other files"


def read(path):
    return read_file(Request(path)).frame


def zipped(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


@pytest.fixture
def virtual_layer(tmp_path):
    other = save_features(tmp_path / "other.gpkg", POINTS, z=[1.0, 2.0])
    layer = f'<OGRVRTLayer name="other"><SrcDataSource>{other}</SrcDataSource></OGRVRTLayer>'
    return f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>".encode()


@pytest.fixture
def virtual_raster(tmp_path):
    other = save_raster(tmp_path / "other.tif", {"z": np.uint8(255 * (FIELD > 2))})
    return (
        '<VRTDataset rasterXSize="3" rasterYSize="2">'
        '<Metadata><MDI key="INTERNAL_MASK_FLAGS_1">2</MDI></Metadata>'
        f'<VRTRasterBand dataType="Byte" band="1"><SimpleSource><SourceFilename>{other}'
        "</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )


@pytest.mark.parametrize("member", ["a.shp", "folder/A.SHP"])
@pytest.mark.parametrize("reader", [read, read_polygon_features])
def test_a_zipped_virtual_layer_is_refused(tmp_path, virtual_layer, member, reader):
    with pytest.raises(InputError, match=rf"a\.zip, member {member} .*{REFUSAL}"):
        reader(zipped(tmp_path / "a.zip", {member: virtual_layer}))


def test_such_a_file_is_bad_input(tmp_path, virtual_layer):
    result = deepspat("init", zipped(tmp_path / "a.zip", {"a.shp": virtual_layer}))
    assert result.returncode == 2
    assert "a.shp" in result.stderr


def test_the_start_of_a_signature_is_not_enough(tmp_path, virtual_layer):
    (tmp_path / "a.gpkg").write_bytes(b"SQLi" + virtual_layer)
    with pytest.raises(InputError, match=REFUSAL):
        read(tmp_path / "a.gpkg")


def test_a_geopackage_with_a_table_from_another_file_is_refused(tmp_path):
    path = save_features(tmp_path / "a.gpkg", POINTS, z=[1.0, 2.0])
    (tmp_path / "other.csv").write_text("z\n1\n")
    statement = f"CREATE VIRTUAL TABLE other USING VirtualText('{tmp_path}/other.csv', 'UTF-8')"
    database = sqlite3.connect(path, isolation_level=None)
    database.execute("PRAGMA writable_schema = ON")
    database.execute(
        "INSERT INTO sqlite_master VALUES ('table', 'other', 'other', 0, ?)", [statement]
    )
    database.close()
    with pytest.raises(InputError, match=f"'other' is a virtual table.*{REFUSAL}"):
        read(path)


@pytest.mark.parametrize("sidecar", ["a.tif.msk", "a.tif.MSK", "a.tif.ovr", "a.tif.msk.ovr"])
def test_a_virtual_sidecar_is_refused(tmp_path, virtual_raster, sidecar):
    path = save_raster(tmp_path / "a.tif", {"z": FIELD})
    (tmp_path / sidecar).write_text(virtual_raster)
    with pytest.raises(InputError, match=f"{sidecar} is not a TIFF file.*{REFUSAL}"):
        read(path)


def test_overviews_may_not_be_named_by_the_metadata(tmp_path):
    path, other = (save_raster(tmp_path / name, {"z": FIELD}) for name in ("a.tif", "other.tif"))
    item = f'<Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">{other}</MDI></Metadata>'
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{item}</PAMDataset>")
    with pytest.raises(InputError, match=f"OVERVIEW_FILE.*{REFUSAL}"):
        read(path)


def test_true_sidecars_are_still_heeded(tmp_path):
    path = save_raster(tmp_path / "a.tif", {"z": FIELD})
    outside = {"GDAL_TIFF_INTERNAL_MASK": False, "TIFF_USE_OVR": True}
    with rasterio.Env(**outside), rasterio.open(path, "r+") as file:
        file.write_mask(FIELD > 1)
        file.build_overviews([2])
    band = '<PAMRasterBand band="1"><Scale>10</Scale></PAMRasterBand>'
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    assert {"a.tif.msk", "a.tif.ovr"} <= {file.name for file in tmp_path.iterdir()}
    np.testing.assert_equal(read(path)["z"].to_numpy(), [np.nan, np.nan, 20, 30, 40, 50])


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_world_file_still_places_an_image(tmp_path):
    path = save_raster(tmp_path / "a.tif", {"z": FIELD}, crs=None, transform=None)
    (tmp_path / "a.tfw").write_text("10\n0\n0\n-10\n105\n995\n")
    assert read(path).iloc[0].tolist() == [105, 995, 0]


@pytest.mark.parametrize("way", ["link", "virtual", "raw"])
def test_netcdf_with_values_in_another_file_is_refused(tmp_path, way):
    path, other = tmp_path / "a.nc", tmp_path / "other.nc"
    for file in (path, other):
        xr.Dataset({"z": (("y", "x"), FIELD)}, {"x": [1, 2, 3], "y": [1, 2]}).to_netcdf(file)
    with h5py.File(path, "a") as file:
        if way == "link":
            file["w"] = h5py.ExternalLink(str(other), "z")
        elif way == "virtual":
            layout = h5py.VirtualLayout(FIELD.shape, float)
            layout[:] = h5py.VirtualSource(other, "z", FIELD.shape)
            file.create_virtual_dataset("w", layout)
        else:
            file.create_dataset("w", FIELD.shape, float, external=[(other, 0, FIELD.nbytes)])
    with pytest.raises(InputError, match=f"'w' is kept in another file.*{REFUSAL}"):
        read(path)
