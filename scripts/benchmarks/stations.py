"""The default model on networks of stations. Usage: [PART]...

DEEPSPAT_DATA names the folder of data sets, whose stations/ has the networks and the yardstick's
scores. The part `speed` needs DEEPSPAT_RELEASED too, which names a checkout to compare with.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from arena import LEVELS
from measuring import DATA, DEEPSPAT, XYZ, print_parts, process, spec_file

import deepspat_cli
from deepspat_cli.models.gaussian.fitted import FittedGaussian

STATIONS = DATA / "stations"
IN_DEGREES = ("colorado_tmax", "midwest_ozone", "noaa_precip")


def data_section(name: str, table: pd.DataFrame, path: Path) -> dict:
    table.to_csv(path, index=False)
    covariates = ["elev"] if "elev" in table and name != "de_pm10_year" else []
    keys = {"time": "time", "covariates": covariates, "geographic": name in IN_DEGREES}
    return {"path": str(path), **XYZ, **keys}


def fitted(name: str, table: pd.DataFrame, folder: Path) -> deepspat_cli.Run:
    spec = deepspat_cli.Spec(data=data_section(name, table, folder / "train.csv"))
    return deepspat_cli.fit(spec, folder / "run", force=True)


def predicted(run: deepspat_cli.Run, table: pd.DataFrame, folder: Path, **keys) -> pd.DataFrame:
    table.rename(columns={"z": "observed"}).to_csv(folder / "test.csv", index=False)
    return deepspat_cli.predict(run, at=folder / "test.csv", **keys)


def means_covered(run: deepspat_cli.Run, table: pd.DataFrame, folder: Path) -> pd.Series:
    """Whether each station's mean over each year's observed times lies within its interval."""
    observed = table.groupby(["site", table["time"].str[:4].rename("period")])["z"].mean()
    means = predicted(run, table.drop(columns="z"), folder, over="year").set_index(
        ["site", "period"]
    )
    return observed.between(*(means[limit].reindex(observed.index) for limit in ("lower", "upper")))


def scores(folder: Path):
    """Ratios to the yardstick, and the CRPS of the warped model over the stationary one's."""
    for name, peer in pd.read_csv(STATIONS / "peers.csv", index_col="network").iterrows():
        table, row = pd.read_csv(STATIONS / f"{name}.csv.gz"), {"network": name}
        run = fitted(name, table[table["part"] == "train"], folder)
        held_out = predicted(run, table[table["part"] != "train"], folder, quantiles=LEVELS)
        for part in ("new", "gap"):
            rows = held_out[held_out["part"] == part]
            errors = rows[["observed"]].to_numpy() - rows.filter(like="q_").to_numpy()
            rmspe = np.sqrt(np.mean((rows["observed"] - rows["mean"]) ** 2))
            crps = 2 * np.mean(errors * (LEVELS - (errors < 0)))
            row[f"{part}: RMSPE"] = rmspe / peer[f"{part}_rmspe"]
            row[f"{part}: CRPS"] = crps / peer[f"{part}_crps"]
            row[f"{part}: coverage"] = rows["observed"].between(rows["lower"], rows["upper"]).mean()
        covered = means_covered(run, table[table["part"] == "new"], folder)
        row["means covered"] = f"{covered.sum()} of {len(covered)}"
        left_out = run.table("left_out")
        row["the warp's CRPS"] = (
            left_out["crps"].mean() / left_out.get("crps_of_stationary", left_out["crps"]).mean()
        )
        yield row | {"seconds": run.record["seconds"]["fit"]}


def one_station_out(folder: Path):
    """As in gstat's vignette, the parameters are fitted once, to all the stations."""
    table = pd.read_csv(STATIONS / "de_pm10_year.csv.gz")
    errors = []
    with fitted("de_pm10_year", table, folder).restored() as model:
        data = model.leader.observations.data
        for place in model.sites:
            is_left = (data.coords == place).all(axis=1)
            others = [each.knowing_only(np.flatnonzero(~is_left)) for each in model.candidates]
            without = FittedGaussian(model.data_model, others, model.blend, model.details)
            rows = data.take(is_left)
            errors.append(without.predict(rows)["mean"] - rows.values)
    yield {"RMSE": np.sqrt(np.mean(np.concatenate(errors) ** 2)), "gstat's": 6.05}


def next_year(folder: Path):
    table = pd.read_csv(STATIONS / "colorado_tmax.csv.gz").assign(
        month=lambda t: t["time"].str[5:7]
    )
    is_last = table["time"].str[:4] == table["time"].max()[:4]
    climate = table[~is_last].groupby(["site", "month"])["z"].mean().rename("climate")
    last = table[is_last].join(climate, on=["site", "month"]).dropna()
    rows = predicted(fitted("colorado_tmax", table[~is_last], folder), last, folder)
    ours, theirs = (
        np.sqrt(np.mean((rows[c] - rows["observed"]) ** 2)) for c in ("mean", "climate")
    )
    coverage = rows["observed"].between(rows["lower"], rows["upper"]).mean()
    yield {"RMSPE": ours, "the climatology's": theirs, "ratio": ours / theirs, "coverage": coverage}


def speed(folder: Path):
    table = pd.read_csv(STATIONS / "de_pm10_year.csv.gz")
    spec = spec_file(folder, data=data_section("de_pm10_year", table, folder / "train.csv"))
    fit = [*DEEPSPAT, "fit", spec, "--out", folder / "run", "--force"]
    ours, released = process(*fit), process("env", "-C", os.environ["DEEPSPAT_RELEASED"], *fit)
    yield {
        "seconds": ours.seconds,
        "released": released.seconds,
        "ratio": ours.seconds / released.seconds,
    }


def simulated(stations: int, days: int) -> pd.DataFrame:
    """With all five components, and a twentieth of the values missing."""
    rng = np.random.default_rng(0)
    sites = rng.random((stations, 2))
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(sites[:, None] - sites, axis=2) / 0.3))

    def series(memory: float, count: int) -> np.ndarray:
        values = rng.standard_normal((days, count))
        for day in range(1, days):
            values[day] = memory * values[day - 1] + np.sqrt(1 - memory**2) * values[day]
        return values

    lasting, amplitude = rng.standard_normal((2, stations)) @ root.T
    values = lasting + np.outer(np.cos(2 * np.pi * np.arange(days) / 365.25), 4 + amplitude)
    values += series(0.8, 1) + series(0.5, stations) @ root.T + 0.4 * series(0.9, stations)
    values += 0.3 * rng.standard_normal(values.shape)
    x, y = np.tile(sites, (days, 1)).T
    time = pd.date_range("2000-01-01", periods=days).repeat(stations)
    return pd.DataFrame({"x": x, "y": y, "time": time, "z": values.ravel()}).sample(
        frac=0.95, random_state=0
    )


def scale(folder: Path):
    for days in (3650, 365):
        simulated(300, days).to_parquet(path := folder / "network.parquet", index=False)
        spec = spec_file(folder, data={"path": str(path), **XYZ, "time": "time"})
        cost = process(*DEEPSPAT, "fit", spec, "--out", folder / "run", "--force")
        chosen = deepspat_cli.Run(folder / "run").record["selection"]["components"]
        yield {"days": days, "seconds": cost.seconds, "GiB": cost.gib, "components": chosen}


if __name__ == "__main__":
    print_parts(scores, one_station_out, next_year, speed, scale)
