"""Questions that a run cannot answer, and what to know of those that it can."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.errors import InputError, log
from deepspat_cli.models.extremes.inference.estimate import DependenceEstimate
from deepspat_cli.models.extremes.margins.margins import MarginalLaws, Margins
from deepspat_cli.models.extremes.panel import Timeline, term_indexes
from deepspat_cli.models.extremes.questions.joint import MOST_PLACES
from deepspat_cli.models.questions import Contrast, Wanted
from deepspat_cli.options import suggest


def check(margins: Margins | None, data: Dataset, wanted: Wanted, of_areas: bool) -> None:
    if wanted.quantiles:
        raise InputError(
            "--quantiles is for Gaussian models; for extremes, list the periods that you want in "
            "model.return_periods or model.return_years"
        )
    if not (wanted.exceed or wanted.contrast or of_areas):
        return
    if margins is None:
        raise InputError(
            "--exceed, --contrast and --areas need fitted margins, and this run has none; fit "
            "again with model.margins: spatial_gev for block maxima, or spatial_gpd for a series"
        )
    if wanted.contrast:
        _check_contrast(margins, data, wanted.contrast)
    if of_areas and margins.record.threshold is None:
        log.warning(
            "these are levels of the areal mean of each place's own maximum, as if all the maxima "
            "of a block fell on one day. So they and their reduction factors are upper bounds for "
            "a single event; for that, fit the series with `type: exceedances` and its own margins"
        )


def check_errors(estimate: DependenceEstimate) -> None:
    """For the answers that rest on the dependence."""
    if not np.isfinite(estimate.covariance.diagonal()).all():
        log.warning(
            "the data leave a parameter of the dependence without a standard error, and it is "
            "taken as known, so these limits may be too narrow; hold it at other values that you "
            "believe, in model.fixed, and compare the answers"
        )


def known_rows(laws: MarginalLaws) -> Array:
    """A mask of those of an area."""
    known = np.isfinite(np.sum(laws.parameters, axis=0))
    if not known.any():
        raise InputError(
            "--areas has a polygon in which the margins are unknown. Those that are fitted site by "
            "site are known only at sites with enough values, so leave out --grid and --at; or fit "
            "again with model.margins: spatial_gev or spatial_gpd, and model.scale: auto"
        )
    if not known.all():
        log.warning(
            f"the margins are unknown at {np.sum(~known):,} of a polygon's {len(known):,} targets, "
            "so its mean is of the others"
        )
    return known


def check_joint(points: Array, periods: Sequence[float], timeline: Timeline) -> None:
    if len(points) > MOST_PLACES:
        raise InputError(
            f"--joint takes up to {MOST_PLACES:,} places, and there are {len(points):,}; list "
            "fewer with --at, or keep some with --mask"
        )
    if min(periods) * (timeline.per_year or 1) <= 1:
        raise InputError(
            f"--joint {min(periods):g}: give a period of more than one {timeline.unit}"
        )
    if timeline.per_year is None and timeline.unit != "year":
        log.warning(f"the data have no dates, so --joint counts {timeline.unit}s, and not years")
    elif timeline.unit in ("year", "month"):
        log.info(f"at once means in the same {timeline.unit}, and need not be on the same day")


def _check_contrast(margins: Margins, data: Dataset, contrast: Contrast) -> None:
    name, encoding = contrast.covariate, data.encoding
    if name not in encoding.covariates:
        cure = "add it to data.covariates, with model.margins: spatial_gev or spatial_gpd"
        raise InputError(
            f"--contrast: the margins do not use '{name}'; {cure}, and fit again"
            + (f"; or {suggest(name, encoding.covariates)}" if encoding.covariates else "")
        )
    if not margins.terms_with_slopes() & set(term_indexes(encoding, [name])):
        raise InputError(
            f"--contrast: no site's margins change with '{name}'. If it changes over time, list it "
            "in model.location or model.scale, or set those to auto; if it describes a place, "
            f"compare the rows that --covariate {name}={','.join(contrast.values)} gives"
        )
    asked = np.hstack(contrast.terms(encoding))
    if (fitted := data.numeric_covariates().get(name)) is None:
        return
    if len(beyond := asked[(asked < fitted.min()) | (asked > fitted.max())]):
        log.warning(
            f"--contrast: '{name}' was fitted on {fitted.min():.6g} to {fitted.max():.6g}, and "
            f"{beyond[0]:g} is beyond that. The answer takes the trend to go on in a straight "
            "line, and its limits do not allow for its doing otherwise."
        )
