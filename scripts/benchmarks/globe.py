"""The sphere and real depth: accuracy, time and memory. Usage: [PART]...

DEEPSPAT_DATA names the folder of data sets. The ocean models' fields ship with iris-sample-data.
"""

from pathlib import Path

import iris_sample_data
import numpy as np
import pandas as pd
import xarray as xr
from measuring import DATA, DEEPSPAT, STUDIES, fitted, main_scores, print_parts, process, spec_file

from deepspat_cli.geometry.sphere import degrees, directions

OCEANS = {"orca2_votemper.nc": "votemper", "NEMO/nemo_1m_20150101-20150201_grid-T.nc": "tos"}
OCEAN_ROWS, TEST_ROWS = 3000, 5000
DATE_LINE = 5
"""Degrees on each side of it."""
WAVES = 300


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def spec_for(folder, name, **sections):
    data = {"path": str(name), "coords": ["lon", "lat"], "response": "z", "geographic": True}
    return spec_file(folder, data=data, **sections)


def on_both(name, spec, folder):
    """Scores of the default model on the sphere and on the plane."""
    for domain in ("sphere", "plane"):
        run, cost = fitted(spec, folder / "run", f"warp.domain={domain}")
        rows = run.table("predictions")
        from_line = np.abs(rows["lon"] % 360 - 180)
        yield {
            "data": name,
            "domain": domain,
            **main_scores(run),
            "at the date line": rms(rows["error"][from_line < DATE_LINE]),
            "beside it": rms(rows["error"][from_line.between(DATE_LINE, 3 * DATE_LINE)]),
            "seconds": cost.seconds,
        }


def accuracy(folder):
    case = DATA.parent / "cases" / "global"
    validation = {"test": str(case / "at.csv"), "truth": ["truth"]}
    rows = list(on_both("global", spec_for(folder, case / "d.csv", validation=validation), folder))
    return rows + list(on_both("global_co2", STUDIES / "global_co2.yaml", folder))


def oceans(folder):
    rows = []
    for name, variable in OCEANS.items():
        with xr.open_dataset(Path(iris_sample_data.path, name), decode_times=False) as file:
            columns = {"lon": file["nav_lon"], "lat": file["nav_lat"], "z": file[variable]}
            cells = pd.DataFrame({key: array.to_numpy().ravel() for key, array in columns.items()})
        cells = cells.dropna().query("z != 0").sample(OCEAN_ROWS + TEST_ROWS, random_state=0)
        cells[:OCEAN_ROWS].to_csv(folder / "train.csv", index=False)
        cells[OCEAN_ROWS:].to_csv(folder / "test.csv", index=False)
        spec = spec_for(folder, "train.csv", validation={"test": "test.csv"})
        rows += on_both(variable, spec, folder)
    return rows


def soil(folder):
    run, _ = fitted(STUDIES / "soil_profiles.yaml", folder / "run")
    rows, errors = run.table("predictions").dropna(subset="observed"), []
    for fold, held_out in rows.groupby("fold"):
        rest = rows[rows["fold"] != fold]
        quadratic = np.polynomial.Polynomial.fit(rest["depth_m"], rest["observed"], 2)
        errors.extend(quadratic(held_out["depth_m"]) - held_out["observed"])
    scores = main_scores(run)
    return [{**scores, "RMSPE over a quadratic's": scores["rmspe"] / rms(errors)}]


def write_waves(path, rows):
    """A rough field that varies faster near the equator, with noise, at evenly scattered sites."""
    rng = np.random.default_rng(0)
    lon, lat = degrees(rng.normal(size=(rows, 3)))
    points = directions(lon, lat + 20 * np.sin(np.radians(2 * lat)))
    waves = 5 * rng.normal(size=(WAVES, 3)) / np.sqrt(rng.chisquare(2, (WAVES, 1)))
    field = sum(np.cos(points @ wave + rng.uniform(0, 2 * np.pi)) for wave in waves)
    values = field * np.sqrt(2 / WAVES) + rng.normal(0, 0.1, rows)
    pd.DataFrame({"lon": lon, "lat": lat, "z": values}).to_parquet(path)


def cost(folder):
    """The same rows as degrees on the sphere, and as plain coordinates on the plane."""
    table = []
    for rows in (1500, 30_000):
        write_waves(folder / "waves.parquet", rows)
        spec = spec_for(folder, "waves.parquet")
        for model, keys in {"stationary": ["warp.space=[]"], "default": []}.items():
            sphere, plane = (
                fitted(spec, folder / "run", *keys, f"data.geographic={geographic}")[1].seconds
                for geographic in ("true", "false")
            )
            table.append({"rows": rows, "model": model, "sphere": sphere, "ratio": sphere / plane})
    return table


def million(folder):
    write_waves(folder / "waves.parquet", 1_000_000)
    run, fit = fitted(spec_for(folder, "waves.parquet"), folder / "run")
    grid = process(*DEEPSPAT, "predict", run.path, "--grid", "360,180", "--out", folder / "g.nc")
    costs = {"fit": fit, "predict": grid}
    return [
        {"what": name, "seconds": taken.seconds, "GiB": taken.gib} for name, taken in costs.items()
    ]


if __name__ == "__main__":
    print_parts(accuracy, oceans, soil, cost, million)
