"""What the covariates do, which of them matter, and where the trend applies."""

from __future__ import annotations

import pandas as pd

from deepspat_cli.report import covariates, maps
from deepspat_cli.report.page import Section
from deepspat_cli.report.scene import Scene, with_unit

MOST_CURVES, MOST_RANKED = 9, 30


def effects(scene: Scene) -> Section | None:
    if "effects" not in scene.covariate_tables:
        return None
    response, names = scene.responses[0], scene.encoding.covariates
    if "importance" in scene.covariate_tables:
        names = list(_ranked(scene, response)["covariate"])
    table = _of(scene, "effects", response)
    curves = {name: table[table["covariate"] == name] for name in names[:MOST_CURVES]}
    label = with_unit(response, scene.encoding.units.get(response))
    label += f" / {effort.column}" if (effort := scene.encoding.effort) else ""
    caption = (
        f"The predicted mean of {response} if every row had the given value of one covariate, with "
        "a 95% interval for its change. The ticks are the data. These are associations, and need "
        "not be causes."
    )
    if len(names) > MOST_CURVES or len(scene.responses) > 1:
        caption += " effects.parquet has the rest."
    image = covariates.effects(curves, scene.fitted.data.numeric_covariates(), label)
    return Section("Effects of the covariates", caption, image=image)


def importance(scene: Scene) -> Section | None:
    if "importance" not in scene.covariate_tables:
        return None
    tables = {name: _ranked(scene, name).head(MOST_RANKED) for name in scene.responses}
    caption = (
        "How much worse left-out sites are predicted without each covariate, with two standard "
        "errors. The field and the other covariates stand in for it as far as they can."
    )
    if any(table["alike"].notna().any() for table in tables.values()):
        caption += " Those with a star are too like others to be told apart from them."
    return Section("Importance of the covariates", caption, image=covariates.importance(tables))


def applicability(scene: Scene) -> Section | None:
    if (area := scene.fitted.covariate_ranges.applicability) is None:
        return None
    mapped = scene.rows_to_predict()
    distances = area.dissimilarity(mapped.rows, left_out=scene.covered is None)
    title = "Distance from the fitted covariates; 1 is the limit"
    field = mapped.map(title, distances, colours="RdBu_r", limits=(0, 2))
    caption = (
        f"Drawn {mapped.where}. Above 1, in red, the covariates are unlike any that were fitted, "
        "and `extrapolated` marks the prediction. "
        f"That is so at {(distances > 1).mean():.1%} of these places."
    )
    if scene.covered is None:
        caption += (
            " Each row is measured from the others. A whole map needs all the covariates, from "
            "data.rasters or from the file in summarize's --at."
        )
    image = maps.fields([field.slices()], scene.chart)
    return Section("Area of applicability", caption, image=image)


def _of(scene: Scene, name: str, response: str) -> pd.DataFrame:
    table = scene.covariate_tables[name]
    return table[table["response"] == response] if "response" in table else table


def _ranked(scene: Scene, response: str) -> pd.DataFrame:
    return _of(scene, "importance", response).sort_values("importance", ascending=False)
