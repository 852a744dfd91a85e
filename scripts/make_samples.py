"""Write the samples in data/ from the specs in configs/samples/. Usage: [SAMPLE]..."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import deepspat_cli

ROOT = Path(__file__).parents[1]
DETECTION_LIMIT = 15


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


def as_daily_readings(table, drawn):
    """From 2023 on, with a twentieth of them missing."""
    dates = pd.Timestamp("2023-01-01") + pd.to_timedelta(table["date"], unit="D")
    table = table.assign(date=dates.dt.strftime("%Y-%m-%d"), pm10=table["pm10"].round(1))
    return table[np.random.default_rng(0).random(len(table)) > 0.05]


AS_OBSERVED = {
    "soil": with_a_detection_limit,
    "birds": counted_in_plots,
    "storms": as_rainfall,
    "daily": as_daily_readings,
}
TIMES = {"daily": ["0..730"]}

if __name__ == "__main__":
    named = [ROOT / f"configs/samples/{name}.yaml" for name in sys.argv[1:]]
    for path in named or sorted(ROOT.glob("configs/samples/*.yaml")):
        data = deepspat_cli.load_spec(path).data
        drawn = deepspat_cli.simulate(path, times=TIMES.get(path.stem, ()))
        table = drawn[[*data.coords, *filter(None, [data.time, data.replicate]), *data.responses]]
        if path.stem in AS_OBSERVED:
            table = AS_OBSERVED[path.stem](table, drawn)
        table.to_csv(data.path, index=False, float_format="%.5g")
