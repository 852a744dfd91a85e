"""Time and memory to predict at a 2000 x 2000 raster of covariates, into a GeoTIFF.

The model is stationary, with 300 sites. Exits with 1 if a peak passes the target.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from measuring import DEEPSPAT, fitted, print_table, process, scratch_folder, spec_file
from pyproj import Transformer

TARGET_GIB = 2.0
SIDE, SITES, CELL = 2000, 300, 30.0
CRS = "EPSG:32632"
TRANSFORM = rasterio.Affine(CELL, 0, 500_000, 0, -CELL, 5_400_000)


def write_inputs(folder: Path) -> None:
    random = np.random.default_rng(1)
    row, column = np.indices((SIDE, SIDE))
    elev, wetness = 500 + 100 * np.sin(row / 150) * np.cos(column / 200), random.random(row.shape)
    shape = {"width": SIDE, "height": SIDE, "count": 2, "dtype": "float32"}
    with rasterio.open(folder / "at.tif", "w", crs=CRS, transform=TRANSFORM, **shape) as file:
        file.write(np.stack([elev, wetness]))
        file.descriptions = ["elev", "wetness"]
    i, j = random.integers(SIDE, size=(2, SITES))
    x, y = TRANSFORM @ (j + 0.5, i + 0.5)
    lon, lat = Transformer.from_crs(CRS, "EPSG:4326", always_xy=True).transform(x, y)
    sites = pd.DataFrame({"x": x, "y": y, "lon": lon, "lat": lat})
    sites["elev"], sites["wetness"] = elev[i, j], wetness[i, j]
    sites["z"] = sites["elev"] / 100 + np.sin(j / 300) + random.normal(0, 0.1, SITES)
    sites.to_csv(folder / "sites.csv", index=False)


def measured(folder: Path, what: str, **place: object) -> dict:
    data = {"path": "sites.csv", "response": "z", "covariates": ["elev", "wetness"], **place}
    model = {"type": "gaussian", "covariance": "exponential", "variance": "constant"}
    spec = spec_file(folder, data=data, model=model, warp={"space": []})
    run, _ = fitted(spec, folder / "run")
    at, out = folder / "at.tif", folder / "map.tif"
    cost = process(*DEEPSPAT, "predict", run.path, "--at", at, "--out", out)
    return {"what": what, "seconds": cost.seconds, "GiB": cost.gib}


def main() -> int:
    with scratch_folder() as folder:
        write_inputs(folder)
        rows = [
            measured(folder, "in the run's CRS", coords=["x", "y"], crs=CRS),
            measured(folder, "reprojected to degrees", coords=["lon", "lat"], geographic=True),
        ]
    print_table(rows)
    return int(any(row["GiB"] > TARGET_GIB for row in rows))


if __name__ == "__main__":
    sys.exit(main())
