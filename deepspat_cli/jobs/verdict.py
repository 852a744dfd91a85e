"""How well a model predicts, in sentences, from its errors at rows that it did not fit."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from scipy.special import betainc

from deepspat_cli.data.dataset import Array, Dataset, Encoding, distinct
from deepspat_cli.errors import log
from deepspat_cli.jobs import total_checks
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
LEAST_OF_MEANS = 0.88
"""The coverage of means over time that passes. It rests on few stations, and so is rough."""
CHANCE = 0.025
"""Of so many misses, below which they are clearly too many."""


def warn_of_doubts(findings: Iterable[Finding]) -> None:
    for finding in findings:
        if finding.doubtful:
            log.warning("%s", finding.text)


def of_predictions(tables: Tables, data: Dataset, spec: Spec, is_coarse: bool) -> list[Finding]:
    """From the held-out rows among a run's `tables` or, where there are none, the left-out ones.

    is_coarse: as `Fitted.is_coarse`.
    """
    findings = _of_rows(tables, data, spec, is_coarse)
    runs, means = tables.get("left_out_runs"), tables.get("left_out_means")
    if runs is not None and not spec.validation and len(runs) >= LEAST_ROWS:
        findings += _of_runs(runs, data.encoding)
    if means is not None:
        is_belied = any(finding.doubtful for finding in findings)
        findings.append(_of_means(means, data.encoding, is_belied))
    return findings


def _of_runs(rows: pd.DataFrame, encoding: Encoding) -> Iterator[Finding]:
    """Of a network, which has one response."""
    groups = paired.neighbourhoods(places(rows, encoding))
    unit = encoding.units.get(encoding.responses[0], "")
    openings = "With runs of times left out of a station's record,", "In such gaps"
    findings = _skill(rows, groups, unit), _coverage(rows, groups)
    for opening, (text, doubtful) in zip(openings, findings, strict=True):
        yield Finding(f"{opening} {text[0].lower()}{text[1:]}", doubtful)


def _of_means(means: pd.DataFrame, encoding: Encoding, is_belied: bool) -> Finding:
    """A station's years miss together, so each station is one trial, with its share of misses.

    is_belied: whether single values have put the fit in doubt.
    """
    covered = means["observed"].between(means["lower"], means["upper"]).to_numpy()
    sites, station = distinct(places(means, encoding))
    misses = float(np.sum(np.bincount(station, ~covered) / np.bincount(station)))
    kind = "means" if (means["period"] == "all").all() else "annual means"
    figures = (
        f"with {len(sites):,} fitted stations left out in turn, the 95% intervals cover "
        f"{covered.sum():,} of {len(means):,} {kind}."
    )
    # The binomial chance of so many misses or more, for a number that need not be whole.
    if misses and betainc(misses, len(sites) - misses + 1, 1 - NOMINAL) < CHANCE:
        return Finding.doubt(
            f"The intervals of means over time are too narrow: {figures} Do not rely on the limits "
            "from `--over` at new places. Add covariates for what sets a station apart, such as "
            "its height or its kind, and see that model.components has `lasting` and `local`."
        )
    if is_belied:
        return Finding.sound(f"The doubts above extend to means over time, although {figures}")
    if covered.mean() < LEAST_OF_MEANS:
        return Finding.sound(
            "The intervals of means over time may be too narrow, but chance could explain it: "
            + figures
        )
    return Finding.sound(f"The intervals of means over time hold: {figures}")


def _of_rows(tables: Tables, data: Dataset, spec: Spec, is_coarse: bool) -> list[Finding]:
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
            judged = list(_judged(rows, groups, unit, spec, is_coarse))
            if getattr(spec.model, "family", None):
                judged += total_checks.findings(rows, data.encoding, spec.model, not validation)
            elif getattr(spec.model, "transform", None) not in (None, "none"):
                judged += total_checks.of_a_transform(rows, data.encoding)
            findings += [finding._replace(text=prefix + finding.text) for finding in judged]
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


def _judged(
    rows: pd.DataFrame, groups: Array, unit: str, spec: Spec, is_coarse: bool
) -> Iterator[Finding]:
    yield _skill(rows, groups, unit)
    if "crps_of_stationary" in rows and (both := rows["crps_of_stationary"].notna()).any():
        warped, stationary = rows.loc[both, ["crps", "crps_of_stationary"]].to_numpy(float).T
        crps = paired.change(warped, stationary, groups[both])
        warped, stationary = rows.loc[both, ["error", "error_of_stationary"]].to_numpy(float).T
        rmspe = paired.change(warped**2, stationary**2, groups[both], power=0.5)
        yield _warp(crps, rmspe, _what_varies(spec), _harm(spec, is_coarse))
    yield _coverage(rows, groups)


def _coverage(rows: pd.DataFrame, groups: Array) -> Finding:
    coverage = paired.mean(rows["covered"].to_numpy(float), groups)
    pit = rows["pit"].dropna().to_numpy(float) if "pit" in rows else np.empty(0)
    return _too_wide(pit) or _intervals(coverage, len(rows))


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


def _warp(crps: Statistic, rmspe: Statistic, subject: str, harm: str) -> Finding:
    def told(change: Statistic) -> str:
        return f"{change.as_share()} {'lower' if change.value < 0 else 'higher'}"

    figures = f"against the stationary model the CRPS is {told(crps)}, and the RMSPE {told(rmspe)}."
    if not crps.is_clear:
        return Finding.sound(f"{subject} makes no clear difference: {figures}")
    if crps.value < 0:
        return Finding.sound(f"{subject} helped: {figures}")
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
    cure = f"For that model, set {keys} and `model.noise: constant`."
    return f"{_what_varies(spec)} did harm: {{figures}} {cure}"


def _what_varies(spec: Spec) -> str:
    if spec.warp.space or spec.warp.time:
        return "The warp"
    return "Aligning the responses" if spec.warp.align else "Letting the variances vary"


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
