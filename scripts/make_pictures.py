"""Run the guides' commands, and draw docs/pictures/ from their output. Usage: [GUIDE]..."""

import io
import re
import shlex
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pyogrio.raw
import rasterio
import shapely
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image
from typer.testing import CliRunner

from deepspat_cli.cli.app import app

ROOT = Path(__file__).parents[1]
GUIDES = sorted(ROOT.glob("docs/guides/*.md"))
ERROR, PROBABILITY = {"cmap": "magma"}, {"cmap": "Reds", "vmin": 0, "vmax": 1}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands(page, language):
    lines = "".join(blocks(page, language)).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("deepspat ")]


def link_samples(folder):
    """Let the guides' commands run in a folder, as they would in a clone."""
    for name in ("data", "configs"):
        (folder / name).symlink_to(ROOT / name)


def follow(page):
    """Run a page's commands in the working directory."""
    for arguments in commands(page, "console"):
        result = CliRunner().invoke(app, arguments)
        if result.exit_code:
            raise RuntimeError(f"deepspat {shlex.join(arguments)}\n{result.stderr}")


def panels(count, width=3.3, height=2.7):
    figure = Figure(figsize=(width * count, height), layout="constrained")
    return figure, figure.subplots(1, count)


def draw(ax, title, field, style):
    """A map of a [y, x] field."""
    y, x = field.dims
    mesh = ax.pcolormesh(field[x], field[y], field, **style)
    ax.figure.colorbar(mesh, ax=ax)
    ax.set(title=title, xlabel=x, ylabel=y)


def maps(*fields, sites=None, width=3.3):
    """A row of maps, each (title, field, style). The second shows the sites of a sample."""
    figure, axes = panels(len(fields), width)
    for ax, field in zip(axes, fields, strict=True):
        draw(ax, *field)
    if sites:
        table = pd.read_csv(next(Path("data").glob(f"{sites}.csv*"))).iloc[:, :2].drop_duplicates()
        axes[1].plot(*table.to_numpy().T, ".", color="cyan", markersize=2)
    return figure


def slices(field, title):
    """A map for each value of a field's first dimension, on one colour scale."""
    scale = {"vmin": float(field.min()), "vmax": float(field.max())}
    return maps(*[(title.format(part[field.dims[0]].item()), part, scale) for part in field])


def first_map():
    with rasterio.open("runs/rain.tif") as raster:
        rows, columns = np.arange(raster.height), np.arange(raster.width)
        coords = {"lat": raster.xy(rows, 0 * rows)[1], "lon": raster.xy(0 * columns, columns)[0]}
        bands = {
            name: xr.DataArray(band, coords, dims=("lat", "lon"))
            for name, band in zip(raster.descriptions, raster.read(), strict=True)
        }
    return maps(
        ("mean, mm", bands["mean"], {}),
        ("sd, and the gauges", bands["sd"], ERROR),
        ("p_above_100", bands["p_above_100"], PROBABILITY),
        sites="stations",
    )


def areas():
    about, _, polygons, columns = pyogrio.raw.read("runs/catchments.gpkg")
    table = pd.DataFrame(dict(zip(about["fields"], columns, strict=True)))
    draws = xr.load_dataset("runs/draws.nc")["rain_truth"]
    figure, axes = panels(3)
    for ax, field in zip(axes[1:], draws, strict=True):
        scale = {"vmin": float(draws.min()), "vmax": float(draws.max())}
        draw(ax, f"rain_truth, draw {field['draw'].item()}", field, scale)
    for polygon, row in zip(shapely.from_wkb(polygons), table.itertuples(), strict=True):
        for ax in axes:
            ax.plot(*shapely.get_coordinates(polygon).T, color="black", linewidth=1)
        label = f"{row.name}\n{row.mean:.1f} ± {row.sd:.1f}"
        axes[0].text(*polygon.centroid.coords[0], label, ha="center", va="center", fontsize=8)
    axes[0].set(title="mean ± sd, mm", xlabel="lon", ylabel="lat")
    return figure


def checking():
    figure, (scatter, coverage) = panels(2, 3.8, 3.2)
    levels = np.linspace(0, 1, 41)
    for run in ("demo", "stationary"):
        rows = pd.read_parquet(f"runs/{run}/predictions.parquet")
        scatter.plot(rows["mean"], rows["observed"], ".", markersize=3)
        covered = [np.mean(np.abs(2 * rows["pit"] - 1) <= level) for level in levels]
        coverage.plot(levels, covered, label=f"runs/{run}")
    for ax in (scatter, coverage):
        ax.axline((0, 0), slope=1, color="grey", linestyle="--", linewidth=1)
    scatter.set(xlabel="predicted", ylabel="observed")
    coverage.set(xlabel="nominal level of the interval", ylabel="share of values covered")
    coverage.legend(frameon=False)
    return figure


def stations():
    year = xr.load_dataset("runs/annual.nc").squeeze()
    return maps(
        ("mean of 2024", year["mean"], {}),
        ("sd, and the stations", year["sd"], ERROR),
        ("count_above_50", year["count_above_50"], {"cmap": "Reds"}),
        sites="daily",
    )


def covariates():
    carbon, plan = xr.load_dataset("runs/carbon.nc"), pd.read_csv("runs/plan.csv")
    fields = ("mean, g/kg", carbon["mean"], {}), ("sd, samples and new sites", carbon["sd"], ERROR)
    figure = maps(*fields, sites="soil/samples", width=4.4)
    figure.axes[1].plot(plan["x"], plan["y"], "w*", markersize=8)
    for ax in figure.axes[:2]:
        ax.ticklabel_format(style="plain", useOffset=False)
        ax.locator_params(nbins=3)
    return figure


def skewed_data():
    soil = xr.load_dataset("runs/soil.nc")
    return maps(
        ("mean, mg/kg", soil["mean"], {}),
        ("q_0.9, and the samples", soil["q_0.9"], {}),
        ("p_above_100", soil["p_above_100"], PROBABILITY),
        sites="soil",
    )


def counts():
    birds = xr.load_dataset("runs/birds.nc")
    return maps(
        ("mean, birds per km²", birds["mean"], {}),
        ("sd, and the plots", birds["sd"], ERROR),
        ("mean_p_above_5", birds["mean_p_above_5"], PROBABILITY),
        sites="birds",
    )


def cokriging():
    pair = xr.load_dataset("runs/pair.nc")
    a, b = pair.sel(response="a"), pair.sel(response="b")
    return maps(
        ("mean of a", a["mean"], {}),
        ("mean of b", b["mean"], {}),
        ("covariance_b of a", a["covariance_b"], ERROR),
    )


def extremes():
    levels = xr.load_dataset("runs/levels.nc")
    return maps(
        ("return_level_100, mm", levels["return_level_100"], {}),
        ("its sd, and the gauges", levels["return_level_100_sd"], ERROR),
        ("a draw of 2020, mm", xr.load_dataset("runs/2020.nc")["rain"].squeeze(), {}),
        sites="storms",
    )


def flood_risk():
    areas, joint = pd.read_csv("runs/floods.csv"), pd.read_csv("runs/joint.csv")
    figure, (of_areas, of_gauges) = panels(2, 4.2, 3.2)
    years = [10, 50, 100]
    for _, area in areas.iterrows():
        level, lower, upper = (
            [area[f"return_level_{period}_years{end}"] for period in years]
            for end in ("", "_lower", "_upper")
        )
        of_areas.plot(years, level, "o-", label=area["name"])
        of_areas.fill_between(years, lower, upper, alpha=0.15)
    of_areas.set(xlabel="return period, years", ylabel="a day's mean rain, mm", xscale="log")
    of_areas.set_xticks(years, years)
    of_areas.minorticks_off()
    of_areas.legend(frameon=False)
    limits = joint["return_period_lower"], joint["return_period_upper"]
    of_gauges.plot(joint["k"], joint["return_period"], "o-")
    of_gauges.fill_between(joint["k"], *limits, alpha=0.15)
    of_gauges.set(xlabel="gauges above their 10-year level, at least", yscale="log")
    of_gauges.set(ylabel="return period, years")
    return figure


def attribution():
    heat = xr.load_dataset("runs/heat.nc").squeeze()
    return maps(
        ("return_period_36, years", heat["return_period_36"], {}),
        ("change_100, and the stations", heat["change_100"], {"cmap": "Reds"}),
        ("risk_ratio_36_lower", heat["risk_ratio_36_lower"], {"cmap": "Reds"}),
        sites="heat",
    )


def mean_and_sd(path, width, sites=None):
    grid = xr.load_dataset(path)
    fields = ("mean", grid["mean"], {}), ("sd", grid["sd"], ERROR)
    return maps(*fields, sites=sites, width=width)


# Each gives a figure, or the path of one that `summarize` wrote.
PICTURES = {
    "first-map": first_map,
    "areas": areas,
    "warp": lambda: "runs/demo/summary/warp.png",
    "nonstationarity": lambda: "runs/demo/summary/dependence.png",
    "checking": checking,
    "skewed-data": skewed_data,
    "counts": counts,
    "space-time": lambda: slices(xr.load_dataset("runs/days.nc")["mean"], "mean, day {:g}"),
    "surveys": lambda: "runs/index.png",
    "covariates": covariates,
    "effects": lambda: "runs/carbon/summary/effects.png",
    "stations": stations,
    "cokriging": cokriging,
    "globe": lambda: mean_and_sd("runs/globe.nc", width=4.9, sites="globe"),
    "depth": lambda: slices(xr.load_dataset("runs/depths.nc")["mean"], "mean at {:g} m"),
    "extremes": extremes,
    "flood-risk": flood_risk,
    "attribution": attribution,
    "large-data": lambda: mean_and_sd("runs/nngp.nc", width=3.4),
}


def pictures_of(page):
    return re.findall(r"\]\(\.\./pictures/([\w-]+)\.png\)", page.read_text())


def save(name, folder):
    """Draw a picture from its guide's output. A palette keeps the file small."""
    source = PICTURES[name]()
    if isinstance(source, Figure):
        figure, source = source, io.BytesIO()
        figure.savefig(source, format="png", dpi=90)
    with Image.open(source) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1)
    small.save(folder / f"{name}.png", optimize=True)


if __name__ == "__main__":
    for guide in [ROOT / f"docs/guides/{name}.md" for name in sys.argv[1:]] or GUIDES:
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
            link_samples(Path(scratch))
            follow(guide)
            for picture in pictures_of(guide):
                save(picture, ROOT / "docs/pictures")
