"""The specs and the data that a family cannot take."""

from __future__ import annotations

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.errors import InputError, RowsError
from deepspat_cli.families import FAMILIES, Family
from deepspat_cli.models.gaussian.laplace.kriging import LATENT_SOLVERS
from deepspat_cli.models.gaussian.observations import Observations
from deepspat_cli.models.gaussian.options import NORMAL, GaussianOptions

FOR_NORMAL_DATA = ("transform", "bounds", "noise")
"""The parts of the default model whose place a family takes."""
FIRST_ROWS = 2000
"""If so many are not separated then neither are all, which spares a large linear program."""
SLACK = 1e-6


def check_keys(model: GaussianOptions, data: Dataset) -> None:
    """Refuse the keys that only some families take, and those that none does."""
    effort, family = data.encoding.effort, model.law
    if model.approximation != "auto" and not family:
        raise InputError(
            "model.approximation is for a family other than the normal, whose likelihood is "
            "exact; set model.family, or remove it"
        )
    for key in ("link", "totals"):
        if getattr(model, key) and not (family and family.link.mean_gain):
            raise InputError(
                f"model.{key} is for the families of counts and amounts, such as poisson or "
                f"tweedie, and not for {model.family or NORMAL}; remove it"
            )
    if effort and not (family and family.effort == effort.key):
        able = [name for name, kind in FAMILIES.classes.items() if kind.effort == effort.key]
        raise InputError(
            f"data.{effort.key} does not go with model.family: {model.family or NORMAL}; "
            f"set the family to {' or '.join(able)}, or remove it"
        )
    if not family:
        return
    conflicts = {
        f"model.{key}: {getattr(model, key)}": getattr(model, key)
        not in (None, model.default_parts()[key].off)
        for key in FOR_NORMAL_DATA
    }
    conflicts |= {
        f"model.solver: {model.solver}": model.solver not in ("auto", *LATENT_SOLVERS),
        "model.zonal_trend: auto": model.zonal_trend == "auto",
        "several responses": len(data.encoding.responses) > 1,
        "data.error_sd": bool(data.encoding.error_sd),
    }
    for name in (name for name, present in conflicts.items() if present):
        cure = "fit each on its own" if name == "several responses" else "remove one of the two"
        raise InputError(f"model.family: {model.family} cannot be combined with {name}; {cure}")
    for section, values in (("init", model.init), ("fixed", model.fixed)):
        for name in (name for name in values if name.startswith("beta.")):
            raise InputError(f"model.{section}: the trend is always fitted; remove '{name}'")


def check_values(family: Family, data: Dataset) -> None:
    """Refuse values that the law rules out."""
    name = data.encoding.responses[0]
    if data.censoring is not None:
        raise RowsError(
            f"model.family: {family.type} cannot be combined with censored values; "
            "correct them, or list them in data.missing",
            (int(data.censoring.any(axis=1).argmax()),),
        )
    for rows, text in family.faults(data.values[:, 0], data.efforts):
        if rows.any():
            more = f" (like {rows.sum() - 1:,} more)" if rows.sum() > 1 else ""
            message = f"model.family is {family.type}, but a value of '{name}'{more} {text}"
            raise RowsError(message, (int(rows.argmax()),))


def check_overlap(family: Family, observations: Observations) -> None:
    """Refuse rows whose trend has no finite estimate."""
    y, encoding = observations.measured, observations.data.encoding
    side = 1 * (y >= family.greatest(observations.data.efforts)) - (y <= family.least)
    name = encoding.responses[0]
    if np.all(side == side[0]) and side[0]:
        state = "zero" if side[0] < 0 else "equal to the trials"
        raise InputError(
            f"'{name}' is {state} in every row that is fitted, so there is nothing to map; "
            "check data.response and data.select"
        )
    design = observations.fixed_design
    if design.shape[1] == 1 or not side.any():
        return
    some = observations.take(np.arange(0, len(y), len(y) // FIRST_ROWS + 1))
    if not (some.redundant_terms().any() or _is_separated(some.fixed_design, side[some.row])):
        return
    if _is_separated(design, side):
        slopes = np.array(observations.mean.names)[~observations.is_penalised][1:]
        terms = slopes[_culprits(design, side)]
        columns = [c for c in encoding.covariates if set(encoding.terms([c])) & set(terms)]
        columns = columns or terms.tolist()
        where = "at some of its values"
        for factor in (column for column in columns if column in encoding.factors):
            for level, rows in observations.data.rows_of_levels(factor).items():
                if rows.any() and (observations.data.values[rows] == 0).all():
                    where = f"where '{factor}' is {level}"
        raise InputError(
            f"'{name}' is separated by {' and '.join(map(repr, columns))}: {where} "
            f"the response is always {'zero' if side.max() < 1 else 'zero, or always a success'}, "
            "so a coefficient would be infinite. Remove it from data.covariates, merge the level "
            "with another, or leave those rows out with data.select. With four levels or more, "
            "`model.trend: linear` shrinks their effects, which keeps them finite"
        )


def _is_separated(design: Array, side: Array) -> bool:
    """Whether some trend falls only where the response is least, and rises only where it is
    greatest (`side` -1 and 1). The likelihood then grows without end along it."""
    from scipy.optimize import linprog

    rows, _ = distinct(np.c_[side, design])
    inner, signed = rows[rows[:, 0] == 0, 1:], rows[:, :1] * rows[:, 1:]
    if len(inner) and np.linalg.matrix_rank(inner) == design.shape[1]:
        return False
    limits = -signed, np.zeros(len(signed)), inner, np.zeros(len(inner))
    best = linprog(-signed.sum(axis=0), *limits, bounds=(-1, 1))
    return bool(best.success and -best.fun > SLACK * len(rows))


def _culprits(design: Array, side: Array) -> Array:
    """A mask of terms after the intercept that separate the rows, of which none can be spared."""
    kept = np.ones(design.shape[1], dtype=bool)
    for term in range(1, len(kept)):
        kept[term] = False
        kept[term] = not _is_separated(design[:, kept], side)
    return kept[1:]
