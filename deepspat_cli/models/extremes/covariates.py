"""The covariates of spatial margins: the values that stand for a site, or for a replicate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, Encoding, distinct


def term_indexes(encoding: Encoding, names: list[str]) -> list[int]:
    """The columns of `Dataset.covariates` that belong to the covariates `names`."""
    terms = encoding.terms(encoding.covariates)
    return [terms.index(term) for term in encoding.terms(names)]


def of_time_alone(data: Dataset) -> list[str]:
    """The covariates that are the same at every site of a replicate, such as the year."""
    assert data.replicate is not None
    _, first, replicate = np.unique(data.replicate, return_index=True, return_inverse=True)
    alike = (data.covariates == data.covariates[first][replicate]).all(axis=0)
    encoding = data.encoding
    return [name for name in encoding.covariates if alike[term_indexes(encoding, [name])].all()]


def at_latest(data: Dataset) -> Dataset:
    """A row for each site, with the covariates of the last replicate, or else of its own last."""
    assert data.replicate is not None
    encoding, (sites, site) = data.encoding, distinct(data.coords)
    in_order = np.argsort(data.replicate, kind="stable")
    last_rows = np.empty(len(sites), dtype=int)
    last_rows[site[in_order]] = in_order
    covariates, shared = data.covariates[last_rows], term_indexes(encoding, of_time_alone(data))
    covariates[:, shared] = data.covariates[in_order[-1], shared]
    return Dataset.at(encoding, sites, covariates=covariates)


def completed(rows: Dataset, encoding: Encoding, known: Array) -> Dataset:
    """`rows` with all the covariates of `encoding`. Those that they lack are from `known` [Q]."""
    covariates = np.tile(known, (len(rows), 1))
    covariates[:, term_indexes(encoding, rows.encoding.covariates)] = rows.covariates
    return replace(rows, encoding=encoding, covariates=covariates)
