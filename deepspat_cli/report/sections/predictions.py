"""A Gaussian model's map, and its errors at rows that it did not fit."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtri

from deepspat_cli.report import charts, maps
from deepspat_cli.report.maps import Map
from deepspat_cli.report.page import Section
from deepspat_cli.report.scene import Scene, with_unit
from deepspat_cli.runs.migrations import with_pit
from deepspat_cli.runs.run import coordinates

GREATEST_SCORE = 3.0


def prediction(scene: Scene) -> Section | None:
    if not scene.fitted.predicts:
        return None
    encoding = scene.encoding
    mapped = scene.rows_to_predict()
    predicted, layout = scene.fitted.predict(mapped.rows), []
    for p, name in enumerate(scene.responses):
        title = with_unit(f"Prediction of {name}", encoding.units.get(name))
        title += f" / {encoding.effort.column}" if encoding.effort else ""
        means = mapped.map(title, predicted["mean"][:, p]).slices()
        errors = mapped.map("Its standard error", predicted["sd"][:, p], colours="magma").slices()
        kinds = [means, errors]
        if "presence" in predicted:
            chances = predicted["presence"][:, p]
            kinds.append(mapped.map("Chance of presence", chances, limits=(0, 1)).slices())
        layout += [[only for (only,) in kinds]] if len(means) == 1 else kinds
    what = "the mean" if scene.family else "the noise-free process"
    if encoding.effort:
        what += f" for one unit of {encoding.effort.column}"
    caption = f"Of {what}, {mapped.where}."
    if len(encoding.coords) == 3:
        caption += " Each level has a colour scale of its own."
    return Section("Predictions", caption, image=maps.fields(layout, scene.chart))


def residuals(scene: Scene) -> Section | None:
    table, kind = unfitted_rows(scene)
    if table is None:
        return None
    layout = []
    for name in scene.responses:
        rows = table[table["response"] == name]
        if rows.empty:
            continue
        points = scene.unwrapped(coordinates(rows, scene.encoding.coords))
        errors = (rows["observed"] - rows["mean"]).to_numpy(float)
        scores = ndtri(rows["pit"].to_numpy(float)).clip(-GREATEST_SCORE, GREATEST_SCORE)
        reach = float(np.quantile(np.abs(errors), 0.98))
        template = Map(
            f"Observed less predicted {name}", points, errors, None, "RdBu_r", (-reach, reach)
        )
        in_sd = {"values": scores, "limits": (-GREATEST_SCORE, GREATEST_SCORE)}
        layout.append([template, template._replace(title="As a normal score", **in_sd)])
    caption = (
        f"Of {kind} rows. Patches of one colour show a pattern that the model has missed; large "
        "normal scores in one region show that it is too sure there."
    )
    return Section("Residuals", caption, image=maps.fields(layout, scene.chart))


def calibration(scene: Scene) -> Section | None:
    table, kind = unfitted_rows(scene)
    if table is None or scene.family:  # its quantile residuals show the same
        return None
    groups = table["pit"].groupby(table["response"], sort=False)
    image = charts.calibration({str(name): levels.to_numpy(float) for name, levels in groups})
    caption = f"Of {kind} rows. If the intervals are honest, the curves follow the dashes."
    return Section("Calibration", caption, image=image)


def unfitted_rows(scene: Scene) -> tuple[pd.DataFrame | None, str]:
    run = scene.run
    if (table := run.table("predictions")) is None:
        return run.table("left_out"), "left-out"
    return with_pit(table, run.spec).dropna(subset=["observed", "pit"]), "held-out"
