"""Write the samples in data/ from the specs in configs/samples/. Usage: [SAMPLE]..."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from scipy.ndimage import gaussian_filter

import deepspat_cli

ROOT = Path(__file__).parents[1]
DETECTION_LIMIT = 15
SOIL = ROOT / "data" / "soil"
LAND_COVER = {1: ("arable", 0.0), 2: ("grass", 5.0), 3: ("forest", 9.0)}
"""The label of each code, and what it adds to the carbon."""


def with_a_detection_limit(table, drawn):
    measured = table["lead"].map("{:.1f}".format)
    return table.assign(
        lead=measured.where(table["lead"] >= DETECTION_LIMIT, f"<{DETECTION_LIMIT}")
    )


def counted_in_plots(table, drawn):
    rng = np.random.default_rng(0)
    area = rng.choice([0.5, 1, 2], len(table))
    return table.assign(birds=rng.poisson(area * drawn["birds_truth"]), area=area)


def as_rainfall(table, drawn):
    """Unit Frechet values as GEV maxima in mm, which rise to the east, in years from 1971."""
    location, shape = 30 + 0.3 * table["x"], 0.1
    rain = location + 0.3 * location * (table["rain"] ** shape - 1) / shape
    return table.assign(year=1970 + table["year"].astype(int), rain=rain)


def as_summer_days(table, drawn):
    """Unit Frechet values as rain in mm from 2001 on. Three days in five are dry."""
    days = pd.date_range("2001-01-01", "2020-12-31")
    days = days[days.month.isin([6, 7, 8])].strftime("%Y-%m-%d")
    survival = (-np.expm1(-1 / table["rain"]) / 0.4).clip(upper=1)
    rain = (7 + 2 * (table["lon"] - 8)) * (survival**-0.1 - 1) / 0.1
    return table.assign(date=days[table["date"].astype(int) - 1], rain=rain.round(1))


def as_hottest_days(table, drawn):
    """Unit Frechet values as GEV maxima in degrees Celsius, which rise by 2 from 1950 to 2020."""
    year, shape = 1949 + table["year"].astype(int), -0.15
    location = 33 - table["y"] / 150 + 2 * (year - 1950) / 70
    tmax = location + 1.6 * (table["tmax"] ** shape - 1) / shape
    return table.assign(year=year, tmax=tmax.round(1))


def as_daily_readings(table, drawn):
    """From 2023 on, with a twentieth of them missing."""
    dates = pd.Timestamp("2023-01-01") + pd.to_timedelta(table["date"], unit="D")
    table = table.assign(date=dates.dt.strftime("%Y-%m-%d"), pm10=table["pm10"].round(1))
    return table[np.random.default_rng(0).random(len(table)) > 0.05]


def write_soil_rasters():
    """They cover 5 km by 4 km. One is coarser than the rest, and the useless one is in degrees."""
    rng = np.random.default_rng(0)

    def field(shape, smoothing):
        values = gaussian_filter(rng.standard_normal(shape), smoothing)
        return (values - values.mean()) / values.std()

    def save(name, values, cell, corner=(500_000, 5_304_000), crs="EPSG:32632"):
        transform = rasterio.Affine(cell, 0, corner[0], 0, -cell, corner[1])
        profile = {"height": len(values), "width": values.shape[1], "dtype": values.dtype}
        profile |= {"count": 1, "crs": crs, "transform": transform, "compress": "deflate"}
        with rasterio.open(SOIL / f"{name}.tif", "w", **profile) as file:
            file.write(values, 1)

    SOIL.mkdir(exist_ok=True)
    save("elevation", np.round(600 + 80 * field((80, 100), 5)).astype("int16"), 50)
    save("wetness", np.round(8 + 2 * field((40, 50), 1.5), 1).astype("float32"), 100)
    save("landcover", (1 + np.digitize(field((80, 100), 4), [-0.4, 0.5])).astype("uint8"), 50)
    magnetism = np.round(40 * field((42, 72), 2)).astype("int16")
    save("magnetism", magnetism, 0.001, (8.998, 47.892), "EPSG:4326")
    labels = ["", *(label for label, _ in LAND_COVER.values())]
    categories = "".join(f"<Category>{label}</Category>" for label in labels)
    (SOIL / "landcover.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1"><CategoryNames>{categories}</CategoryNames>'
        "</PAMRasterBand></PAMDataset>\n"
    )


def with_a_hump_in_elevation(table, drawn):
    """And with the effects of land cover. The sites are in whole metres."""
    hump = 14 * np.exp(-(((drawn["elevation"] - 600) / 60) ** 2) / 2)
    cover = drawn["landcover"].map({code: effect for code, (_, effect) in LAND_COVER.items()})
    sites = table[["x", "y"]].round().astype(int)
    return sites.assign(carbon=(table["carbon"] + hump + cover).round(1))


def as_a_survey(table, drawn):
    """Each site is fished in one year, and the stock falls by a fifth in every year."""
    table = table[np.random.default_rng(0).random(len(table)) < 0.25]
    return table.assign(density=table["density"] * 0.8 ** (table["year"] - 2021)).round(1)


def write_survey_grid():
    """Cells of 4 km by 4 km, of which those on the coast are partly land."""
    x, y = (4 * np.indices((20, 15)) + 2).reshape(2, -1)
    area = 16 * np.clip((120 - x - y) / 8, 0, 1)
    cells = pd.DataFrame({"x": x, "y": y, "area": area})
    cells[area > 0].to_csv(ROOT / "data/survey_grid.csv", index=False)


AS_OBSERVED = {
    "hauls": as_a_survey,
    "carbon": with_a_hump_in_elevation,
    "soil": with_a_detection_limit,
    "birds": counted_in_plots,
    "storms": as_rainfall,
    "downpours": as_summer_days,
    "heat": as_hottest_days,
    "daily": as_daily_readings,
}
TIMES = {"daily": ["0..730"]}

if __name__ == "__main__":
    named = [ROOT / f"configs/samples/{name}.yaml" for name in sys.argv[1:]]
    for path in named or sorted(ROOT.glob("configs/samples/*.yaml")):
        if path.stem == "carbon":
            write_soil_rasters()
        if path.stem == "hauls":
            write_survey_grid()
        data = deepspat_cli.load_spec(path).data
        drawn = deepspat_cli.simulate(path, times=TIMES.get(path.stem, ()))
        table = drawn[[*data.coords, *filter(None, [data.time, data.replicate]), *data.responses]]
        if path.stem in AS_OBSERVED:
            table = AS_OBSERVED[path.stem](table, drawn)
        table.to_csv(data.path, index=False, float_format="%.5g")
