"""The posterior of each component of a Gaussian process, and its share of the variance.

A component is some products of the kernel, and some terms of the mean. A new row whose loadings on
all other products are zero has that component's covariance with the data. So any solver kriges the
component as it would the whole, and the terms' columns times their coefficients are added.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from deepspat_cli.backend import constant
from deepspat_cli.covariance.kernel import Form, Kernel
from deepspat_cli.data.dataset import Array, Dataset
from deepspat_cli.models.decomposition import Decomposition, Effect
from deepspat_cli.models.gaussian.components.time import Periodic
from deepspat_cli.models.gaussian.inference.posterior import NewRows, Posterior
from deepspat_cli.models.gaussian.mean.smooth import BasisTerm, Bumps, Waves
from deepspat_cli.models.gaussian.mean.term import Linear, Term
from deepspat_cli.models.gaussian.process.parts import (
    COMPONENT_ORDER,
    FOREST,
    GROUPS,
    SITE_EFFECT,
    SURFACE,
    Part,
)
from deepspat_cli.models.gaussian.row_laws import slices

SAMPLE = 2000
"""Of the data's values. They give a variance to within about 5% of itself."""
NEGLIGIBLE = 1e-12
"""On the standard scale: the variance of an intercept, or of a nugget that a family lacks."""


class Summand(NamedTuple):
    products: Sequence[int] = ()
    """Their numbers in the kernel."""
    terms: Sequence[Term] = ()


class Kriged(NamedTuple):
    """[n, P] each, of a summand on the standard scale."""

    mean: Array
    variance: Array
    """With the coefficients of the mean taken as known."""


def has_components(posterior: Posterior) -> bool:
    """A site effect counts only in a model that may have others."""
    parts = {name: p for name, p in posterior.process.present.items() if p.component != GROUPS}
    added = {name for name, part in parts.items() if part.product or part.term}
    added -= {SURFACE, FOREST}
    return bool(added if posterior.solver.options.has_components else added - {SITE_EFFECT})


class GaussianDecomposition(Decomposition):
    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._process = posterior, posterior.process
        self._parts, self._spread = self._process.present, self._process.scales.values.spread
        self._encoding = posterior.observations.data.encoding

    def variances(self) -> pd.DataFrame:
        """The expected variance of each component about its mean over the rows, given the data.

        That is the variance of its posterior mean, plus that of the error in it. Much of the error
        can be one level for all rows, so it counts for no more than the prior's variance about the
        mean. The level of a pattern with a very long range thus counts for nothing.
        """
        summands, new = self._summands(), self._posterior.at(self._sample)
        kriged, tables = self._kriged(list(summands.values()), new), []
        for p, response in enumerate(self._encoding.responses):
            seen, variances = np.isfinite(self._sample.values[:, p]), {}
            seen |= not seen.any()  # a rare response may have no value in the sample
            for (name, summand), (mean, error) in zip(summands.items(), kriged, strict=True):
                prior = self._prior_variance(new, summand.products, seen, p)
                variances[name] = mean[seen, p].var() + min(error[seen, p].mean(), prior)
            variances["noise"] = self._noise(new, seen, p)
            present = pd.Series({name: v for name, v in variances.items() if v > NEGLIGIBLE})
            columns = {"variance": present * self._spread[p] ** 2, "share": present / present.sum()}
            table = pd.DataFrame(columns).reset_index(names="component")
            if len(self._spread) > 1:
                table.insert(0, "response", response)
            tables.append(table)
        return pd.concat(tables, ignore_index=True)

    def effects(self) -> list[Effect]:
        titles = {
            "lasting": "Lasting pattern",
            "common": "Common series",
            "field": "Field",
            "local": "Local errors",
        }
        summands, effects = self._summands(), list(self._cycles())
        for name in summands.keys() & titles.keys():
            effects.append(Effect(name, titles[name], partial(self._mean, summands[name])))
        effects.sort(key=lambda effect: COMPONENT_ORDER.index(effect.component))
        return [*effects, *self._coefficients()]

    def time_scales(self, times: Array) -> Array | None:
        scales = self._posterior.observations.time_scales
        return scales.at(times) if len(scales.times) else None

    @cached_property
    def _sample(self) -> Dataset:
        data, rng = self._posterior.observations.data, np.random.default_rng(0)
        return data.take(np.sort(rng.permutation(len(data))[: SAMPLE // len(self._spread)]))

    def _summands(self) -> dict[str, Summand]:
        """By component. `other` is the products that another package has added."""
        curved = self._summand([name for name in (SURFACE, FOREST) if name in self._parts])
        summands = {"trend": Summand(terms=[*self._process.plain_mean.terms, *curved.terms])}
        for component in ("varying", GROUPS, *COMPONENT_ORDER):
            names = [name for name, part in self._parts.items() if part.component == component]
            summands[component] = Summand([0]) if component == "field" else self._summand(names)
        summands["other"] = Summand(range(1, len(self._process.plain_covariance.products)))
        return {name: each for name, each in summands.items() if each.products or each.terms}

    def _summand(self, names: Sequence[str]) -> Summand:
        """Of some parts. Their products follow the plain ones in the kernel, in their order."""
        with_products = [name for name, part in self._parts.items() if part.product]
        numbered = enumerate(with_products, len(self._process.plain_covariance.products))
        terms = [term for name in names if (term := self._parts[name].term)]
        return Summand([number for number, name in numbered if name in names], terms)

    def _cycles(self) -> Iterator[Effect]:
        periods = {n: _period(p) for n, p in self._parts.items() if p.component == "seasonal"}
        for period in dict.fromkeys(periods.values()):
            summand = self._summand([name for name in periods if periods[name] == period])
            mean = partial(self._mean, summand)
            yield Effect("seasonal", f"Seasonal cycle of {period:g}", mean, period=period)

    def _coefficients(self) -> Iterator[Effect]:
        for name, part in self._parts.items():
            if part.component == "varying" and (term := part.term):
                in_time = not isinstance(term.functions, Bumps) or term.functions.in_time
                title, mean = name[0].upper() + name[1:], partial(self._coefficient, term)
                yield Effect("varying", title, mean, in_time=in_time, period=_period(part))

    def _mean(self, summand: Summand, rows: Dataset) -> Array:
        each = (self._posterior.at(rows.take(part)) for part in slices(rows))
        return self._spread * np.vstack([self._kriged([summand], new)[0].mean for new in each])

    def _kriged(self, summands: Sequence[Summand], new: NewRows) -> list[Kriged]:
        """In one call of the solver, whose cost can be that of going through all the data."""
        rows, beta = new.observations.data, self._posterior.estimate.trend.beta
        means, variances = np.zeros((2, len(summands), *rows.values.shape))
        if random := [number for number, summand in enumerate(summands) if summand.products]:
            features = [_only(summands[k].products, new.field.kernel, new.features) for k in random]
            replicate = np.tile(new.replicate, len(random))
            of_columns, errors = self._posterior.kriging(constant(np.vstack(features)), replicate)
            shape = means[random].shape
            means[random] = (np.asarray(of_columns) @ np.r_[1, -beta]).reshape(shape)
            variances[random] = np.diagonal(errors, axis1=1, axis2=2).clip(0).reshape(shape)
        for mean, summand in zip(means, summands, strict=True):
            mean += sum(term.basis(rows) @ self._beta(term) for term in summand.terms)
        return list(map(Kriged, means, variances))

    def _beta(self, term: Term) -> Array:
        """[k, P]: the coefficients of one of the mean's terms."""
        terms, beta = self._process.mean.terms, self._posterior.estimate.trend.beta
        is_its_own = np.array([each is term for each in terms for _ in each.names])
        return beta.reshape(len(self._spread), -1)[:, is_its_own].T

    def _coefficient(self, varying: BasisTerm, rows: Dataset) -> Array:
        """[N, P]: the whole slope in a covariate, with its other changes at their means."""
        name, slope = str(varying.covariate), np.zeros(rows.values.shape)
        for term in self._process.mean.terms:
            if term is varying:
                slope += varying.functions.at(rows) @ self._beta(term)
            elif isinstance(term, BasisTerm) and term.covariate == name:
                slope += term.functions.at(self._sample).mean(axis=0) @ self._beta(term)
            elif isinstance(term, Linear) and name in term.names:
                slope += self._beta(term)[term.names.index(name)]
        return slope * self._spread / self._process.scales.spread_of(name, self._encoding)

    def _prior_variance(
        self, new: NewRows, products: Sequence[int], seen: Array, response: int
    ) -> float:
        """About the mean over the rows that are `seen`. It is mean(diag K) - mean(K)."""
        if not products:
            return 0.0
        features = constant(_only(products, new.field.kernel, new.features)[seen, response])
        covariance = self._posterior.solver.covariance(new.field, features, features).numpy()
        covariance = covariance * (new.replicate[seen, None] == new.replicate[seen])
        return covariance.diagonal().mean() - covariance.mean()

    def _noise(self, new: NewRows, seen: Array, response: int) -> float:
        """Only the data's own rows have their known errors carried through the transform."""
        nugget = new.noise - new.observations.known_variance.reshape(new.noise.shape)
        known = self._posterior.observations
        return (
            nugget[seen, response].mean() + known.known_variance[known.response == response].mean()
        )


def _period(part: Part) -> float | None:
    if part.term and isinstance(part.term.functions, Waves):
        return part.term.functions.cycle.period
    return next((each.cycle.period for each in part.product if isinstance(each, Periodic)), None)


def _only(products: Iterable[int], kernel: Kernel, features: Array) -> Array:
    """`features` [..., F] with no loadings on the kernel's other products.

    Labels and factors of time stay, as solvers find a row's station and time by them.
    """
    features = np.array(features)
    for other in set(range(len(kernel.products))) - set(products):
        loadings = kernel.columns(Form.DOT, product=other)
        of_time = kernel.time_columns(Form.DOT, product=other)
        own_sds = kernel.columns(Form.SAME, product=other)[::2]
        features[..., [column for column in loadings if column not in of_time] + own_sds] = 0.0
    return features
