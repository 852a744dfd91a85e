"""The parts that a model may have beside its field. The spec names them, or the data choose."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, distinct
from deepspat_cli.models.gaussian.components.component import Component, Covariance
from deepspat_cli.models.gaussian.components.domain import Domain
from deepspat_cli.models.gaussian.components.further import distance_name, with_distance_in
from deepspat_cli.models.gaussian.components.pattern import Unwarped, Variance
from deepspat_cli.models.gaussian.components.site_effect import SiteEffect, SiteErrors
from deepspat_cli.models.gaussian.components.time import Periodic, ScaleOfTime, Time
from deepspat_cli.models.gaussian.components.two_scales import with_two_scales
from deepspat_cli.models.gaussian.cycle import Cycle
from deepspat_cli.models.gaussian.mean import groups
from deepspat_cli.models.gaussian.mean.learnt import LearntTrend
from deepspat_cli.models.gaussian.mean.smooth import Basis, BasisTerm, Bumps, Waves
from deepspat_cli.models.gaussian.options import NETWORK, GaussianOptions
from deepspat_cli.training.parameters import Interval

SITE_EFFECT, TWO_SCALES = "site effect", "two scales"
SURFACE, FOREST = "smooth trend", "forest"
GROUPS = "groups"
COMPONENT_ORDER = ("lasting", "common", "seasonal", "field", "local")
HARMONICS = 4
"""Of a cycle that all places share."""
VARYING_HARMONICS = 2
"""Of the change in the longest cycle from place to place. Shorter ones have one."""
MOST_COVARIATES = 3
"""That `auto` tries as distances, and as having coefficients that vary."""
FIRST_MEMORY, FIRST_LOCAL_MEMORY = 1.5, 6.0
"""In steps of time. Parts that start alike can end in each other's roles."""
LEAST_LOCAL_MEMORY, MOST_MEMORY = 0.5, 2.0
"""In steps, and in lengths of the record. With less, local errors are noise, and with more they
are a site effect. A fit that strayed there would find no slope by which to return."""


class Part(NamedTuple):
    """Products that are added to the covariance, a change to the field, or a term of the mean."""

    component: str
    """Which it belongs to, by its name in the spec."""
    size: str | None
    """The parameter that is zero where it is absent, less any response's suffix."""
    drawn: Literal["for each site", "for each time", "for each row", "once"]
    """How often nature draws it. That bounds what the data can tell of its parameters."""
    product: tuple[Component, ...] = ()
    change: Callable[[Covariance], Covariance] | None = None
    term: BasisTerm | None = None
    is_stated: bool = False
    """Whether the spec asks for it outright."""
    needs: str | None = None
    """Another part, which is kept for as long as this one is."""

    @property
    def needs_stations(self) -> bool:
        """Whether it shows only where sites are visited again."""
        return any(isinstance(factor, SiteEffect) for factor in self.product)

    @property
    def stays(self) -> bool:
        return self.drawn == "for each site"

    def added_to(self, covariance: Covariance) -> Covariance:
        if self.product:
            return covariance + Covariance((self.product,))
        return self.change(covariance) if self.change else covariance


def allowed(model: GaussianOptions, domain: Domain, data: Dataset) -> dict[str, Part]:
    """All that the spec asks for or leaves to the data, by name."""
    parts = {
        SITE_EFFECT: Part(
            "lasting",
            "site_variance",
            "for each site",
            product=(SiteEffect(domain),),
            is_stated=model.site_effect == "fitted",
        )
    }
    for name, part in _in_time(model, domain):
        if model.components == "auto" or part.component in model.listed_components:
            parts[name] = part._replace(is_stated=model.components != "auto")
    parts |= _varying(model, domain, data) | of_groups(domain, data)
    for name in _numeric(data) if model.components == "auto" else []:
        if _is_constant(data, name, within=data.coords):
            change = partial(with_distance_in, name)
            parts[f"distance in {name}"] = Part(
                "field", distance_name(name), "for each row", change=change
            )
    parts[TWO_SCALES] = Part(
        "field", None, "for each row", change=with_two_scales, is_stated=model.scales == 2
    )
    return parts


def of_the_trend(learnt: LearntTrend, model: GaussianOptions, domain: Domain) -> dict[str, Part]:
    """Under `auto` the forest is left out, and later takes the surface's place in rival models."""
    parts = {}
    if learnt.surface:
        term = BasisTerm(learnt.surface, "smooth_variance", domain.scales)
        parts[SURFACE] = Part("trend", term.variance, "once", term=term, is_stated=True)
    if learnt.forest:
        term, is_stated = (
            BasisTerm(learnt.forest, "forest_variance", domain.scales),
            model.trend == "forest",
        )
        parts[FOREST] = Part("trend", term.variance, "once", term=term, is_stated=is_stated)
    return parts


def of_groups(domain: Domain, data: Dataset) -> dict[str, Part]:
    """The random intercepts of the levels that `data` have."""
    terms = {name: groups.term_of(name, data, domain.scales) for name in data.encoding.groups}
    return {
        f"effects of {name}": Part(GROUPS, term.variance, "once", term=term, is_stated=True)
        for name, term in terms.items()
    }


def _in_time(model: GaussianOptions, domain: Domain) -> Iterator[tuple[str, Part]]:
    if domain.time is None:
        return
    length, step = domain.time.length, domain.step

    def memory(name: str, first: float, least: float) -> Time:
        start = min(first * domain.lag, 1.0)
        return Time(length, start, name, Interval(least * min(step, start), MOST_MEMORY))

    lasting = Unwarped(domain, "lasting_range"), Variance(domain, "lasting_variance", 0.1)
    yield (
        "lasting pattern",
        Part("lasting", "lasting_variance", "for each site", lasting, needs=SITE_EFFECT),
    )

    common = Variance(domain, "common_variance", 0.2), memory("common_time_range", FIRST_MEMORY, 0)
    yield "common series", Part("common", "common_variance", "for each time", common)

    local = (
        SiteErrors(domain, "local_variance"),
        memory("local_time_range", FIRST_LOCAL_MEMORY, LEAST_LOCAL_MEMORY),
    )
    scaled = (ScaleOfTime(),) if model.solver == NETWORK else ()
    yield "local errors", Part("local", "local_variance", "for each row", (*local, *scaled))

    for period in model.periods:
        yield from _seasonal(period, model, domain)


def _seasonal(period: float, model: GaussianOptions, domain: Domain) -> Iterator[tuple[str, Part]]:
    """The cycle that all places share, its smooth change over space, and each station's own."""
    suffix = f"_{period:g}" if len(model.periods) > 1 else ""
    size, cycle = f"cycle_variance{suffix}", _cycle(period, domain, HARMONICS)
    term = BasisTerm(Waves(cycle), size, domain.scales)
    yield (shared := f"cycle of {period:g}"), Part("seasonal", size, "once", term=term)
    departure = partial(Part, "seasonal", drawn="for each site", needs=shared)

    harmonics = VARYING_HARMONICS if period == max(model.periods) else 1
    periodic, size = Periodic(_cycle(period, domain, harmonics)), f"seasonal_variance{suffix}"
    smooth = Unwarped(domain, f"seasonal_range{suffix}"), Variance(domain, size, 0.02), periodic
    yield f"pattern in the cycle of {period:g}", departure(size, product=smooth)

    size = f"seasonal_site_variance{suffix}"
    own = SiteEffect(domain, size), periodic
    yield f"stations' own cycles of {period:g}", departure(size, product=own)


def _varying(model: GaussianOptions, domain: Domain, data: Dataset) -> dict[str, Part]:
    """If a covariate never changes at a site, a change in its coefficient over space is hard to
    tell from the lasting pattern. Likewise through time, from the common series."""
    is_stated, parts = model.varying != "auto", {}
    for name in model.listed_varying if is_stated else _numeric(data):
        ways: dict[str, Basis] = {}
        if is_stated or not _is_constant(data, name, within=data.coords):
            ways["space"] = Bumps(domain.space.geometry, in_time=False)
        if domain.time and not _is_constant(data, name, within=data.times[:, None]):
            ways["time"] = Bumps(domain.time.geometry, in_time=True)
            for period in model.periods:
                ways[f"cycle_{period:g}"] = Waves(_cycle(period, domain, VARYING_HARMONICS))
        for way, basis in ways.items():
            term = BasisTerm(basis, f"varying_variance.{name}.{way}", domain.scales, name)
            parts[f"coefficient of {name} over {way.replace('_', ' of ')}"] = Part(
                "varying", term.variance, "once", term=term, is_stated=is_stated
            )
    return parts


def _cycle(period: float, domain: Domain, most_harmonics: int) -> Cycle:
    assert domain.time
    return Cycle.seen_at(period, domain.step * domain.time.length, most_harmonics)


def _numeric(data: Dataset) -> list[str]:
    """The first of the trend's covariates that are neither categories nor indicators."""
    columns = data.numeric_covariates()
    names = (name for name in data.encoding.covariates if name in columns)
    return [name for name in names if len(np.unique(columns[name])) > 2][:MOST_COVARIATES]


def _is_constant(data: Dataset, covariate: str, within: Array) -> bool:
    """Whether many rows agree in the columns `within`, and those agree in the `covariate` too."""
    count, terms = len(distinct(within)[0]), data.covariate_terms()[covariate]
    return 2 * count <= len(data) and len(distinct(np.column_stack([within, *terms]))[0]) == count
