"""Does the default model ever lose to the stationary Matern? Usage: [CASE]...

Each case is fitted by both on the same random splits. The simulations are plain NumPy and SciPy,
and the real fields ship with matplotlib and iris-sample-data.
"""

import sys
import zlib
from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.cbook import get_sample_data
from measuring import chosen, fitted_here, main_scores, print_table, scratch_folder
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

SPLITS = 3
TEST_ROWS = 1000
STATIONARY = {"warp": {"space": []}, "model": {"variance": "constant"}}


def matern_field(rng, sites, smoothness, scale, noise=0.1):
    distances = np.geomspace(1e-6, 50, 4000)
    curve = 2 ** (1 - smoothness) / gamma(smoothness) * distances**smoothness
    correlation = np.interp(
        cdist(sites, sites) / scale, distances, curve * kv(smoothness, distances)
    )
    np.fill_diagonal(correlation, 1 + 1e-4)
    field = np.linalg.cholesky(correlation) @ rng.standard_normal(len(sites))
    return sites, field + noise * rng.standard_normal(len(sites))


def uniform(smoothness, scale, width=1.0):
    return lambda rng, n: matern_field(rng, rng.random((n, 2)) * [1, width], smoothness, scale)


def clustered(rng, n):
    centres = rng.random((15, 2))[rng.integers(15, size=n)]
    return matern_field(rng, centres + rng.normal(0, 0.03, (n, 2)), 1.0, 0.08)


def tracks(rng, n):
    ends, along = rng.random((2, 12, 2))[:, rng.integers(12, size=n)], rng.random((n, 1))
    return matern_field(rng, along * ends[0] + (1 - along) * ends[1], 1.0, 0.08)


def heavy_tails(rng, n):
    sites, field = matern_field(rng, rng.random((n, 2)), 1.5, 0.1, noise=0)
    return sites, field + 0.1 * rng.standard_t(2.5, n)


def outliers(rng, n):
    sites, values = matern_field(rng, rng.random((n, 2)), 1.5, 0.1)
    return sites, values + (rng.random(n) < 0.01) * rng.normal(0, 3, n)


def raster(load):
    def sample(rng, n):
        values = np.asarray(load(), dtype=float)
        cells = rng.permutation(np.argwhere(np.isfinite(values)))[:n]
        return cells.astype(float), values[tuple(cells.T)]

    return sample


def matplotlib_sample(name, key):
    return raster(lambda: get_sample_data(name)[key])


def iris_sample(name, variable):
    def load():
        with xr.open_dataset(Path(iris_sample_data.path, name), decode_times=False) as file:
            field = file[variable]
            return field.isel(dict.fromkeys(field.dims[:-2], 0)).load()

    return raster(load)


CASES = {
    "tiny": (50, uniform(1.0, 0.2)),
    "small": (150, uniform(1.5, 0.1)),
    "rough": (600, uniform(0.3, 0.2)),
    "smooth": (600, uniform(2.5, 0.06)),
    "large": (5000, uniform(0.8, 0.05)),
    "clustered": (500, clustered),
    "tracks": (500, tracks),
    "thin": (500, uniform(1.0, 0.02, width=0.03)),
    "heavy_tails": (500, heavy_tails),
    "outliers": (500, outliers),
    "jacksboro": (1000, matplotlib_sample("jacksboro_fault_dem.npz", "elevation")),
    "topobathy": (800, matplotlib_sample("topobathy.npz", "topo")),
    "air_temperature": (400, iris_sample("A1B_north_america.nc", "air_temperature")),
    "sea_surface": (800, iris_sample("ostia_monthly.nc", "surface_temperature")),
    "ocean_model": (800, iris_sample("orca2_votemper.nc", "votemper")),
}


def compared(name, folder):
    (rows, make), default, stationary = CASES[name], [], []
    for split in range(SPLITS):
        sites, values = make(
            np.random.default_rng([zlib.crc32(name.encode()), split]), rows + TEST_ROWS
        )
        table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "z": values})
        for scores, sections in ((default, {}), (stationary, STATIONARY)):
            scores.append(main_scores(fitted_here(folder, table[:rows], table[rows:], **sections)))
    ours, theirs = pd.DataFrame(default).mean(), pd.DataFrame(stationary).mean()
    return {
        "case": name,
        "rows": rows,
        "RMSPE ratio": ours["rmspe"] / theirs["rmspe"],
        "CRPS ratio": ours["crps"] / theirs["crps"],
        "coverage": ours["coverage_95"],
        "stationary coverage": theirs["coverage_95"],
    }


if __name__ == "__main__":
    with scratch_folder() as folder:
        results = []
        for case in chosen(CASES, sys.argv[1:]):
            results.append(compared(case, folder))
            print(results[-1], file=sys.stderr)
    ratios = pd.DataFrame(results)[["RMSPE ratio", "CRPS ratio"]]
    print_table([*results, {"case": "mean", **ratios.mean()}])
