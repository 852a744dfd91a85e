"""Write tests/fixtures/format-N.tar.xz: a run of each kind and a checkpoint, for later releases.

Run it once, when the format version rises. It refuses to touch the fixtures of a past format.
"""

import contextlib
import logging
import os
import shutil
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

import deepspat_cli  # noqa: E402
from deepspat_cli.geometry.sphere import degrees, directions  # noqa: E402
from deepspat_cli.runs.folder import FORMAT_VERSION  # noqa: E402
from tests.cases import spec_for  # noqa: E402

FOLDER = Path(f"tests/fixtures/format-{FORMAT_VERSION}")
ARCHIVE = FOLDER.with_suffix(".tar.xz")
CENSORED = FOLDER / "censored.csv"
COUNTS = FOLDER / "counts.csv"
SHARES = FOLDER / "shares.csv"
GLOBE = FOLDER / "globe.csv"
GLOBAL_MAXIMA = FOLDER / "global_maxima.csv"
OF_COUNTS = ["field", f"data.path={ROOT / COUNTS}"]
OF_SHARES = ["field", f"data.path={ROOT / SHARES}"]
OF_GLOBE = ["field", f"data.path={ROOT / GLOBE}", "data.select={}", "warp.space=null"]
WITH_DEPTH = [*OF_GLOBE, "data.coords=[x, y, depth]", "data.select={x: {min: 60}}"]
WITH_A_TREND = ["drift", "data.covariates=[x, y, day]"]
KINDS = {
    "exact": ["field"],
    "frk": ["field", "model.solver=frk", "model.basis=36"],
    "nngp_space_time": ["drift", "model.variance=smooth"],
    "multivariate": ["pair"],
    "mixture": ["field", f"data.path={ROOT / CENSORED}", "warp.shrinkage=auto"],
    "boxcox": ["field", f"data.path={ROOT / CENSORED}", "model.transform=boxcox"],
    "site_effect": ["drift", "model.site_effect=fitted", "model.noise=smooth"],
    "network": [
        *["drift", "model.solver=network", "model.space_time=separable", "warp.time=[]"],
        *["model.components=[lasting, common, seasonal, field, local]", "model.period=4"],
        "model.defaults=keep",
    ],
    "smooth_trend": [*WITH_A_TREND, "model.trend=smooth"],
    "forest_trend": [*WITH_A_TREND, "model.trend=forest"],
    "binomial": [*OF_COUNTS, "model.family=binomial", "data.trials=n"],
    "tweedie_nngp": [
        *OF_COUNTS,
        *["model.family=tweedie", "data.exposure=n", "model.solver=nngp", "warp.shrinkage=auto"],
    ],
    "groups": [*OF_SHARES, "data.groups=[observer]"],
    "beta": [*OF_SHARES, "data.groups=[observer]", "model.family=beta"],
    "hurdle": [*OF_COUNTS, "model.family=hurdle_lognormal", "data.exposure=n"],
    "max_stable": ["maxima"],
    "gev": ["maxima", "model.margins=gev"],
    "r_pareto": ["events"],
    "spatial_gev": ["maxima", "model.margins=spatial_gev", "data.crs=EPSG:32632"],
    "spatial_gpd": ["events", "model.margins=spatial_gpd", "model.tail_quantile=0.7"],
    "exceedances": ["maxima", "model={type: exceedances, threshold_quantile: 0.7}"],
    "sphere": [*OF_GLOBE, "data.geographic=true", "warp.shrinkage=auto", "model.variance=auto"],
    "sphere_depth": [*WITH_DEPTH, "data.geographic=true", "model.variance=smooth"],
    "volume": [*WITH_DEPTH, "data.geographic=false", "model.solver=nngp"],
    "sphere_max_stable": [
        *["maxima", f"data.path={ROOT / GLOBAL_MAXIMA}"],
        *["data.geographic=true", "warp.space=null"],
    ],
}


class Interrupt(logging.Handler):
    def emit(self, record):
        if record.getMessage().startswith("pilot 1: 3 "):
            raise KeyboardInterrupt


def write_censored():
    """A skewed, positive field with a limit of detection."""
    table = pd.read_csv("data/field.csv").query("x <= -0.25")
    values = np.exp(table["z"] / table["z"].std()).round(3)
    limit = values.quantile(0.2).round(2)
    table.assign(z=values.astype(str).where(values >= limit, f"<{limit}")).to_csv(
        CENSORED, index=False
    )


def write_counts():
    """Successes among up to nine trials."""
    table, rng = pd.read_csv("data/field.csv").query("x <= -0.25"), np.random.default_rng(0)
    trials, chance = rng.integers(1, 10, len(table)), table["z"].rank() / (len(table) + 1)
    table.assign(z=rng.binomial(trials, chance), n=trials).to_csv(COUNTS, index=False)


def write_shares():
    """Cover in whole percent, of which some is zero, by six observers."""
    table, rng = pd.read_csv("data/field.csv").query("x <= -0.25"), np.random.default_rng(0)
    observer = rng.integers(6, size=len(table))
    mean = (table["z"].rank() / (len(table) + 1)) ** (1 + observer / 3)
    cover = rng.beta(10 * mean, 10 * (1 - mean)).round(2)
    table.assign(z=cover, observer=observer).to_csv(SHARES, index=False)


def write_globes():
    """Waves about a warm equator, and the sample's maxima spread over the globe."""
    rng = np.random.default_rng(0)
    lon, lat = degrees(rng.normal(size=(400, 3)))
    depth = rng.uniform(0, 500, 400)
    waves = np.sin(4 * directions(lon, lat) + depth[:, None] / 400).sum(axis=1)
    values = 5 * np.cos(np.radians(lat)) + waves + rng.normal(0, 0.2, 400)
    table = pd.DataFrame({"x": lon, "y": lat, "depth": depth, "z": values})
    table.round(3).to_csv(GLOBE, index=False)
    maxima = pd.read_csv("data/maxima.csv").eval("x = 300 * x").eval("y = 120 * y")
    maxima.round(3).to_csv(GLOBAL_MAXIMA, index=False)


def portable(spec):
    """With a path that says nothing of this machine."""
    data = spec.data.model_copy(update={"path": spec.data.path.relative_to(ROOT)})
    return spec.model_copy(update={"data": data})


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


if __name__ == "__main__":
    os.chdir(ROOT)
    if ARCHIVE.exists():
        raise SystemExit(f"{ARCHIVE} is there already, and must stay as it is")
    FOLDER.mkdir()
    write_censored()
    write_counts()
    write_shares()
    write_globes()
    for name, keys in KINDS.items():
        run = deepspat_cli.fit(portable(spec_for(*keys)), FOLDER / name)
        grid, times = [3] * len(run.encoding.coords), ["2"] if run.encoding.time else []
        deepspat_cli.predict(run, grid=grid, times=times, out=FOLDER / f"{name}.parquet")
    logging.getLogger("deepspat").addHandler(Interrupt())
    logging.getLogger("deepspat").setLevel(logging.INFO)
    with contextlib.suppress(KeyboardInterrupt):
        deepspat_cli.fit(portable(spec_for("field")), FOLDER / "interrupted")
    with tarfile.open(ARCHIVE, "x:xz") as archive:
        archive.add(FOLDER, FOLDER.name, filter=anonymous)
    shutil.rmtree(FOLDER)
