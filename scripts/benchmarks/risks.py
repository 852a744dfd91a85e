"""The model of exceedances, and the limits of rare events. Usage: [PART]...

`real`, `warp` and `cost` need DEEPSPAT_DATA.
"""

import logging
import sys
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from measuring import ROOT, STUDIES, fitted, print_parts
from scipy import stats
from scipy.spatial.distance import cdist

sys.path.insert(0, str(ROOT))

import deepspat_cli
from deepspat_cli import DEPENDENCE_MODELS
from deepspat_cli.backend import Compute, computing
from deepspat_cli.geometry.projection import to_model_coords
from deepspat_cli.models.extremes import checks
from deepspat_cli.models.extremes.criteria.censored import Censored
from deepspat_cli.models.extremes.exceedances import CANDIDATES
from deepspat_cli.models.extremes.margins.record import rank_survival
from deepspat_cli.models.extremes.pairs import Pairs
from deepspat_cli.models.questions import Contrast, Wanted
from tests.cases import FLAT, fit, replicated, rows

SERIES = ("colorado_daily_rain", "irish_wind_exceedances", "highlands_rain")
LEVELS = (0.95, 0.99, 0.999)
STEPS = 60_000
DATA_SETS = 100


def summary(values: pd.DataFrame) -> dict:
    """Of steps by sites, each site against its own quantiles."""
    ranks, seen = values.rank() / (values.count() + 1), values.count(axis=1)
    counts = {level: (ranks > level).sum(axis=1) for level in LEVELS}
    figures = {f"chi({u})": (n * (n - 1)).sum() / (n * (seen - 1)).sum() for u, n in counts.items()}
    return figures | {"any": np.mean(counts[0.99] > 0), "half": np.mean(counts[0.99] >= seen / 2)}


def real(folder):
    """`any` and `half` are the chances that so many of the sites pass their 0.99 quantile."""
    for name in SERIES:
        run = deepspat_cli.fit(STUDIES / f"{name}.yaml", folder / name)
        data = run.spec.data
        for source, table, step in (
            ("data", pd.read_csv(data.path), data.time),
            (run.record["selection"]["dependence"], deepspat_cli.simulate(run, n=STEPS), "draw"),
        ):
            values = table.pivot_table(data.responses[0], step, data.coords)
            yield {"series": name, "from": source, **summary(values)}


def classes(folder):
    """What `auto` chooses in ten networks of 20 sites, and how often it errs with no warning."""
    for count, truth in product((3000, 10_000), CANDIDATES):
        chosen, unwarned = [], 0
        for rng in map(np.random.default_rng, range(10)):
            sites, model = rng.random((20, 2)), DEPENDENCE_MODELS.build({"type": truth})
            values = model.draw(cdist(sites, sites) / rng.uniform(0.3, 1.0), {}, count, rng)
            fitted = fit(replicated(sites, np.log(values)), type="exceedances")
            selection = fitted.details["selection"]
            chosen.append(selection["dependence"])
            is_wrong = (chosen[-1] == checks.LASTING) != (truth == checks.LASTING)
            unwarned += is_wrong and not list(checks.of_the_choice(selection))
        counts = {name: chosen.count(name) for name in CANDIDATES}
        yield {"steps": count, "truth": truth, **counts, "wrong and unwarned": unwarned}


def warp(folder):
    """Fitted without a fifth of the sites and of the years, and scored on those sites and years."""
    spec = deepspat_cli.load_spec(STUDIES / "highlands_rain.yaml")
    table = pd.read_csv(spec.data.path)
    for fold in range(3):
        is_new = np.random.default_rng(0).permutation(100)[table["site"]] % 5 == fold
        is_later = table["year"] % 5 == fold
        table[~is_new & ~is_later].to_csv(folder / "train.csv", index=False)
        scores = {}
        for name, layers in (("stationary", FLAT), ("warped", {})):
            data = spec.data.model_dump(exclude_unset=True) | {"path": folder / "train.csv"}
            asked = deepspat_cli.Spec(data=data, warp=layers, model={"type": "exceedances"})
            with deepspat_cli.fit(asked, folder / name, force=True).restored() as model:
                scores[name] = _of_new_sites(model, table[is_later], is_new[is_later])
        yield {"fold": fold, "gain for a pair": scores["warped"] - scores["stationary"]}


def _of_new_sites(model, later: pd.DataFrame, is_new) -> float:
    """The censored log-likelihood of a pair that has a new site, over the later years' steps."""
    later, process = later.assign(is_new=is_new), model.standardiser.process
    sites, values = later.groupby("site").first(), later.pivot_table("rain", "step", "site")
    frechet = process.standard(rank_survival(values.to_numpy()))
    pairs = Pairs.touching(sites["is_new"].to_numpy())
    places = to_model_coords(sites[["lon", "lat"]].to_numpy(), model.encoding)
    likelihood = Censored(process, frechet, np.zeros(len(values), dtype=int), pairs)
    return len(values) * likelihood.mean_log_likelihood(model.estimate.variogram(places))


def covers(columns, name: str, truth) -> float:
    lower, upper = (np.ravel(columns[f"{name}_{end}"]) for end in ("lower", "upper"))
    return np.mean((lower <= truth) & (truth <= upper))


def rain(scores):
    """From normal scores, where the scale is one. Three days in five are dry."""
    return stats.genpareto.isf((stats.norm.sf(scores) / 0.4).clip(max=1), 0.1)


def daily(folder):
    """Coverage of 95% limits, from 20 sites and 2,000 days. A day has the correlation 0.5 with the
    next, and each data set has its own map of the scale. The truths are from plain draws."""
    rng, period = np.random.default_rng(1), 1000

    def scores(places, days):
        root = np.linalg.cholesky(np.exp(-cdist(places, places) / 0.6))
        return rng.standard_normal((days, len(places))) @ root.T

    area = 0.3 + 0.4 * (np.indices((5, 5)).reshape(2, -1).T + 0.5) / 5
    fields, point_level = scores(area, 2_000_000), rain(stats.norm.isf(1 / period))
    three = np.mean(np.sum(fields[:, ::3] > stats.norm.isf(0.01), axis=1) >= 3)
    wettest, results = rain(fields[fields.max(axis=1) > 2]), []
    for _ in range(DATA_SETS):
        sites, phases = rng.random((20, 2)), rng.uniform(0, 2 * np.pi, 2)

        def scale(places, phases=phases):
            return 8 * np.exp(0.25 * np.sin(3 * places + phases).prod(axis=1))

        series = scores(sites, 2000)
        for day in range(1, len(series)):
            series[day] = 0.5 * series[day - 1] + 0.75**0.5 * series[day]
        data = replicated(sites, (scale(sites) * rain(series)).round(1))
        data = rows(data.coords, data.values, time=data.replicate.astype(float))
        keys = {"type": "exceedances", "dependence": "gaussian", "return_periods": [period]}
        model, sitewise = fit(data, **keys), fit(data, margins="gpd", **keys)

        def of_periods(model, places, scale=scale):
            values = scale(places) * point_level
            columns = model.predict_wanted(rows(places), Wanted(exceed=values.tolist()))
            names = [f"return_period_{value:.15g}" for value in values]
            own = ({name: column[k] for name, column in columns.items()} for k in range(len(names)))
            return np.mean([covers(*each, period) for each in zip(own, names, strict=True)])

        level = np.sort(wettest @ scale(area) / len(area))[-len(fields) // period]
        factor = level / (point_level * scale(area).mean())
        of_area = model.risks().of_area(rows(area), np.full(len(area), 1 / len(area)), Wanted())
        joint = model.risks().joint(area[::3], [100])
        results.append(
            {
                "period at a new place": of_periods(model, rng.random((5, 2))),
                "period at a site, with gpd": of_periods(sitewise, sites[:5]),
                "areal level": covers(of_area, f"return_level_{period}", level),
                "reduction factor": covers(of_area, f"reduction_factor_{period}", factor),
                "3 of 9 at once": covers(joint[joint["k"] == 3], "probability", three),
            }
        )
    yield pd.DataFrame(results).mean().to_dict()


def maxima(folder):
    """Coverage of 95% limits at new places, from 20 sites and 60 years of a max-stable process. The
    value is the 30-year level of the last year, and the location has risen by one scale."""
    rng, years, results = np.random.default_rng(0), np.arange(60.0), []
    for _ in range(120):
        sites, place, shape = rng.random((20, 2)), rng.random((1, 2)), rng.uniform(-0.15, 0.15)

        def law(points, year, shape=shape):
            return stats.genextreme(-shape, 30 + 2 * np.sin(3 * points[:, 0]) + 2 * year / 59, 2)

        model = DEPENDENCE_MODELS.build({"type": "brown_resnick"})
        frechet = model.draw(cdist(sites, sites) / 0.3, {}, len(years), rng)
        data = replicated(sites, law(sites, years[:, None]).ppf(np.exp(-1 / frechet)))
        data = rows(data.coords, data.values, years[data.replicate], replicate=data.replicate)
        keys = {"type": "max_stable", "margins": "spatial_gev", "method": "wls"}
        value = law(place, 59).isf(1 / 30).item()
        wanted = Wanted(exceed=[value], contrast=Contrast("elev", ("0", "59")))
        targets = replace(rows(place, covariates=[59.0]), encoding=data.encoding)
        columns = fit(data, **keys).predict_wanted(targets, wanted)
        ratio = 1 / 30 / law(place, 0).sf(value)
        results.append(
            {
                "return period": covers(columns, f"return_period_{value:.15g}", 30),
                "risk ratio": covers(columns, f"risk_ratio_{value:.15g}", ratio),
                "change": covers(columns, "change_100", 2),
            }
        )
    yield pd.DataFrame(results).mean().to_dict()


def cost(folder):
    """The default model as a whole process, on a quarter of the record and on all of it."""
    for last_year in (1985, 2000):
        chosen = f"data.select={{year: {{max: {last_year}}}}}"
        run, taken = fitted(STUDIES / "highlands_rain.yaml", folder / "run", chosen)
        yield {"steps": run.record["events"], "seconds": taken.seconds, "GiB": taken.gib}


if __name__ == "__main__":
    logging.getLogger("deepspat").setLevel(logging.ERROR)
    with computing(Compute()):
        print_parts(real, classes, warp, daily, maxima, cost)
