"""How well a model predicts, in sentences, from its errors at rows that it did not fit."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.errors import log
from deepspat_cli.models.base import Finding
from deepspat_cli.predictive import paired
from deepspat_cli.predictive.paired import Statistic
from deepspat_cli.runs.checkpoints import Tables
from deepspat_cli.runs.run import places
from deepspat_cli.spec import Spec
from deepspat_cli.spec.sections import Validation

NOMINAL = 0.95
LEAST_COVERAGE = 0.92
"""Above this, intervals are too narrow by under a tenth."""
MOST_CENTRAL, MOST_COVERAGE = 0.8, 0.99
"""Of the 50% and 95% intervals. Above both, intervals are about twice as wide as they need be."""
LEAST_ROWS = 10
LEAST_SKILL = 0.02
"""A model that gains less over the trend has found no spatial structure worth mapping."""
REPEATED = 1.5
"""Rows to a place, from which holding out a row leaves its place in the fit."""


def warn_of_doubts(findings: Iterable[Finding]) -> None:
    for finding in findings:
        if finding.doubtful:
            log.warning("%s", finding.text)


def of_predictions(tables: Tables, data: Dataset, spec: Spec, is_coarse: bool) -> list[Finding]:
    """From the held-out rows among a run's `tables` or, where there are none, the left-out ones.

    is_coarse: as `Fitted.is_coarse`.
    """
    if validation := spec.validation:
        table, basis = tables.get("predictions"), _held_out_basis(validation, data)
    elif (table := tables.get("left_out")) is not None:
        basis = _left_out_basis(table["left_out"].iloc[0])
    else:
        advice = "Nothing was held out. To see how well it predicts, set validation.folds."
        return [Finding.sound(advice)]
    if table is None or "error" not in table:
        return [basis]
    findings, several = [basis], len(data.encoding.responses) > 1
    for response, rows in table.dropna(subset="error").groupby("response", sort=False):
        if len(rows) >= LEAST_ROWS:
            groups = paired.neighbourhoods(places(rows, data.encoding))
            prefix, unit = f"{response}: " * several, data.encoding.units.get(str(response), "")
            for finding in _judged(rows, groups, unit, _harm(spec, is_coarse)):
                findings.append(finding._replace(text=prefix + finding.text))
    return findings


def _left_out_basis(unit: str) -> Finding:
    return Finding.sound(
        f"The spec has no validation, so these figures are from leaving out the fitted {unit} in "
        "turn. The model was tuned on them too, which flatters it, and the more so the fewer "
        "they are; validation.folds does not."
    )


def _held_out_basis(validation: Validation, data: Dataset) -> Finding:
    """What the scores measure."""
    if validation.test:
        against = "the noise-free truth in" if validation.truth else "the rows of"
        return Finding.sound(f"These figures are for {against} {validation.test.name}.")
    if validation.blocks:
        return Finding.sound("Whole blocks were held out: the figures are for filling wide gaps.")
    on_the_map = len(distinct(data.places)[0])
    is_profile = len(distinct(data.coords)[0]) >= REPEATED * on_the_map
    leaks = {"rows": len(data) >= REPEATED * on_the_map, "sites": is_profile}
    if leaks.get(str(validation.by)):
        return Finding.doubt(
            f"Single {validation.by} were held out while the rest of their "
            f"{'profile' if is_profile else 'station'} stayed in the fit, so the figures are for "
            "filling in values at known places. Errors at new places are larger; to measure "
            f"those, set validation.by to {'places' if is_profile else 'sites'}."
        )
    meanings = {
        "rows": "Rows were held out at random: the figures are for new points among the data.",
        "sites": "Whole sites were held out: the figures are for new sites among the data.",
        "places": "Whole places were held out: the figures are for new places among the data.",
        "replicates": "Whole replicates were held out: the figures are for a new replicate.",
    }
    by_column = (
        f"The rows of each {validation.by} were held out together: the figures are for a new one."
    )
    return Finding.sound(meanings.get(str(validation.by), by_column))


def _judged(rows: pd.DataFrame, groups: Array, unit: str, harm: str) -> Iterator[Finding]:
    yield _skill(rows, groups, unit)
    if "crps_of_stationary" in rows and (both := rows["crps_of_stationary"].notna()).any():
        warped, stationary = rows.loc[both, ["crps", "crps_of_stationary"]].to_numpy(float).T
        crps = paired.change(warped, stationary, groups[both])
        warped, stationary = rows.loc[both, ["error", "error_of_stationary"]].to_numpy(float).T
        rmspe = paired.change(warped**2, stationary**2, groups[both], power=0.5)
        yield _warp(crps, rmspe, harm)
    coverage = paired.mean(rows["covered"].to_numpy(float), groups)
    pit = rows["pit"].dropna().to_numpy(float) if "pit" in rows else np.empty(0)
    yield _too_wide(pit) or _intervals(coverage, len(rows))


def _skill(rows: pd.DataFrame, groups: Array, unit: str) -> Finding:
    """A family goes by its deviance, as the squared errors of skewed data hang on a few rows."""
    if "deviance_of_trend" in rows:
        loss, of_trend = rows[["deviance", "deviance_of_trend"]].to_numpy(float).T
        change = paired.change(loss, of_trend, groups)
        text = (
            f"The mean deviance is {loss.mean():.3g}, and the trend's alone {of_trend.mean():.3g}"
        )
    else:
        loss, of_trend = rows[["error", "error_of_trend"]].to_numpy(float).T ** 2
        change = paired.change(loss, of_trend, groups, power=0.5)
        error = f"{np.sqrt(loss.mean()):.3g} {unit}".strip()
        text = (
            f"Predictions err by {error} in root mean square, and the trend alone by "
            f"{np.sqrt(of_trend.mean()):.3g}"
        )
    if change.value < -max(LEAST_SKILL, change.std_error):
        return Finding.sound(f"{text}: the model's error is {change.as_share()} lower.")
    return Finding.doubt(
        f"{text}: the model is no better, so its map shows little more than the trend. The sites "
        "may be too far apart for this field; look for covariates, and for outliers."
    )


def _warp(crps: Statistic, rmspe: Statistic, harm: str) -> Finding:
    def told(change: Statistic) -> str:
        return f"{change.as_share()} {'lower' if change.value < 0 else 'higher'}"

    figures = f"against the stationary model the CRPS is {told(crps)}, and the RMSPE {told(rmspe)}."
    if not crps.is_clear:
        return Finding.sound(f"The warp makes no clear difference: {figures}")
    if crps.value < 0:
        return Finding.sound(f"The warp helped: {figures}")
    return Finding.doubt(harm.format(figures=figures))


def _harm(spec: Spec, is_coarse: bool) -> str:
    """What to say, around its {figures}, if the stationary model is the better one."""
    if is_coarse:
        return (
            "The basis may be too coarse for this field: {figures} That model has no basis. "
            "Raise model.basis, or set `model.solver: nngp`."
        )
    stacks = [
        f"`warp.{name}: []`" for name in ("space", "time", "align") if getattr(spec.warp, name)
    ]
    keys = ", ".join([*stacks, "`model.variance: constant`"])
    return f"The warp did harm: {{figures}} For that model, set {keys} and `model.noise: constant`."


def _too_wide(pit: Array) -> Finding | None:
    """The 95% intervals can cover little more than they should, so the 50% ones are asked too."""
    if len(pit) < LEAST_ROWS:
        return None
    central, outer = (np.mean(np.abs(pit - 0.5) <= level / 2) for level in (0.5, NOMINAL))
    is_clear = Statistic(central - 0.5, 0.5 / np.sqrt(len(pit))).is_clear
    if not (is_clear and central > MOST_CENTRAL and outer >= MOST_COVERAGE):
        return None
    return Finding.doubt(
        f"The intervals are too wide: the 50% intervals cover {central:.1%} of {len(pit):,} "
        f"values, and the 95% ones {outer:.1%}. So `sd`, `lower` and `upper` overstate the error "
        "at such rows. Look for outliers, and at any variances or errors that the spec gives."
    )


def _intervals(coverage: Statistic, rows: int) -> Finding:
    error = max(coverage.std_error, np.sqrt(NOMINAL * (1 - NOMINAL) / rows))
    figures = f"the 95% intervals cover {coverage.value:.1%} ± {error:.1%} of {rows:,} values."
    if coverage.value >= LEAST_COVERAGE:
        return Finding.sound(f"The intervals hold: {figures}")
    if not Statistic(coverage.value - NOMINAL, error).is_clear:
        return Finding.sound(
            f"The intervals may be too narrow, but chance could explain it: {figures}"
        )
    return Finding.doubt(
        f"The intervals are too narrow: {figures} Do not rely on `sd`, `lower` or `upper` for "
        "such rows. Look for outliers, and for a trend or a change that the model lacks, "
        "and at any variances that the spec holds."
    )
