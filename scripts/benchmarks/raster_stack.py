"""Time and memory to predict at a stack of ten rasters of 10 million cells, into a GeoTIFF.

One raster holds classes, and one is in degrees, so that it is reprojected. The model is
stationary, with 100 sites. Exits with 1 if the peak passes the target, or a cell has no result.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from measuring import DEEPSPAT, XYZ, fitted, print_table, process, scratch_folder, spec_file

TARGET_GIB = 3.0
HEIGHT, WIDTH, SITES = 2500, 4000, 100
NAMES = [*(f"layer_{number}" for number in range(1, 10)), "cover"]
UTM = {"crs": "EPSG:32632", "transform": rasterio.Affine(30, 0, 500_000, 0, -30, 5_400_000)}
DEGREES = {"crs": "EPSG:4326", "transform": rasterio.Affine(4.5e-4, 0, 8.9, 0, -3.2e-4, 48.8)}


def write_inputs(folder: Path) -> None:
    random = np.random.default_rng(1)
    for name in NAMES:
        if name == "cover":
            values = random.integers(3, size=(HEIGHT, WIDTH), dtype="uint8")
        else:
            values = random.standard_normal((HEIGHT, WIDTH), dtype="float32")
        place = DEGREES if name == "layer_9" else UTM
        shape = {"width": WIDTH, "height": HEIGHT, "count": 1, "dtype": values.dtype}
        with rasterio.open(folder / f"{name}.tif", "w", **place, **shape) as file:
            file.write(values, 1)
    row, pixel = random.random((2, SITES)) * [[HEIGHT], [WIDTH]]
    x, y = UTM["transform"] @ (pixel, row)
    z = np.sin(pixel / 300) + random.normal(0, 0.1, SITES)
    pd.DataFrame({"x": x, "y": y, "z": z}).to_csv(folder / "sites.csv", index=False)


def main() -> int:
    data = {"path": "sites.csv", **XYZ, "crs": UTM["crs"], "rasters": ["*.tif"]}
    data |= {"covariates": NAMES, "factors": ["cover"]}
    model = {"type": "gaussian", "covariance": "exponential", "variance": "constant"}
    with scratch_folder() as folder:
        write_inputs(folder)
        spec = spec_file(folder, data=data, model=model, warp={"space": []})
        run, _ = fitted(spec, folder / "run")
        stack, out = [f"--at={folder / name}.tif" for name in NAMES], folder / "map.tiff"
        cost = process(*DEEPSPAT, "predict", run.path, *stack, "--out", out)
        with rasterio.open(out) as file:
            cells = int(np.isfinite(file.read(1)).sum())
    print_table([{"cells with results": cells, "seconds": cost.seconds, "GiB": cost.gib}])
    return int(cost.gib > TARGET_GIB or cells < HEIGHT * WIDTH)


if __name__ == "__main__":
    sys.exit(main())
