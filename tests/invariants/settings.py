"""Small data sets for every registered model and family, across transforms, bounds and domains."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from deepspat_cli import MODELS, Spec
from deepspat_cli.families import FAMILIES
from deepspat_cli.models.extremes.dependence import simulation
from deepspat_cli.models.extremes.model import Extremes
from tests.cases import FLAT, PLAIN, covariance

ROWS, GIVEN, TARGETS, EFFORT = 72, 12, 36, 2
UNITS = {"z": 1e-7, "w": 1e-7, "x": 1000.0, "y": 1000.0, "depth": 0.01, "t": 24.0, "c": 1e4}
"""Other units for each column."""
LEAN = PLAIN | {"covariance": "exponential", "noise": "constant"}
"""One scale and no smooth fields, which leaves a fit few variants to try."""


@dataclass(frozen=True)
class Setting:
    name: str
    domain: str = "plane"
    model: dict = field(default_factory=dict)
    law: object = None
    """From a normal field to the values. Left out, the family's."""
    support: tuple = (-np.inf, np.inf)
    is_whole: bool = False
    """The whole default model, with its warp. Otherwise it is flat and LEAN."""

    @property
    def family(self):
        return FAMILIES.build({"type": self.model["family"]}) if "family" in self.model else None

    @property
    def units(self):
        """Degrees, counts and shares have no other."""
        fixed = ["x", "y"] * (self.domain == "sphere")
        fixed += ["z"] * bool(self.family and (self.family.discrete or self.family.type == "beta"))
        return {name: 1.0 if name in fixed else unit for name, unit in UNITS.items()}

    def spec(self, path, threads=1, unit=1.0, **model):
        data = {"path": path, "coords": ["x", "y"], "response": "z", "covariates": ["c"]}
        data |= DOMAINS[self.domain]
        if self.family and self.family.effort:
            data[self.family.effort] = "n"
        keys = self.model | model
        if isinstance(keys.get("bounds"), list):
            keys["bounds"] = [unit * bound for bound in keys["bounds"]]
        if "type" in keys:
            data |= {"covariates": [], "replicate": "year"}
        else:
            keys = {"defaults": "keep"} | ({} if self.is_whole else LEAN) | keys
        warp = {"vertical": "own"} if self.domain == "depth" else {}
        warp |= {} if self.is_whole else FLAT
        sections = {"data": data, "model": keys, "warp": warp, "compute": {"threads": threads}}
        return Spec.model_validate(sections)


DOMAINS = {
    "plane": {},
    "sphere": {"geographic": True},
    "depth": {"coords": ["x", "y", "depth"]},
    "time": {"time": "t"},
    "pair": {"response": ["z", "w"]},
}
POSITIVE = (0, np.inf)
NORMAL = [
    Setting("normal", "time", {"transform": "none"}, lambda f: f),
    Setting("skewed", law=np.exp, support=POSITIVE, is_whole=True),
    Setting("log", "sphere", {"transform": "log"}, np.exp, POSITIVE),
    Setting("boxcox", "pair", {"transform": "boxcox"}, lambda f: (f + 4) ** 2, POSITIVE),
    Setting("zeros", "depth", {"solver": "nngp"}, lambda f: f.clip(0) ** 1.5, POSITIVE),
    Setting(
        "percent", "plane", {"bounds": [0, 100]}, lambda f: (70 + 30 * f).clip(0, 100), (0, 100)
    ),
]
OF_FAMILIES = [
    Setting(name, ("plane", "sphere", "time", "depth")[k % 4], {"family": name}, is_whole=not k)
    for k, name in enumerate(sorted(FAMILIES.classes, key=lambda name: name == "beta"))
]
OF_EXTREMES = [
    Setting(
        name,
        domain,
        {"type": name, "margins": "spatial_gev" if name == "max_stable" else "spatial_gpd"},
    )
    for name, domain in zip(
        (name for name, kind in MODELS.classes.items() if issubclass(kind, Extremes)),
        ("plane", "sphere") * len(MODELS.classes),
        strict=False,
    )
]


def places(setting, count, rng):
    """The last TARGETS are a grid in one corner, at one time and depth."""
    scattered = count - TARGETS
    unit = np.vstack([rng.random((scattered, 2)), np.mgrid[0:6, 0:6].reshape(2, -1).T / 15 + 0.05])
    level = np.r_[np.arange(scattered) % 3, np.ones(TARGETS)]
    frame = pd.DataFrame(unit * [340, 40] - [170, 20] if setting.domain == "sphere" else unit)
    frame = frame.set_axis(["x", "y"], axis=1).assign(c=rng.random(count), n=EFFORT)
    if setting.domain in ("time", "depth"):
        frame["t" if setting.domain == "time" else "depth"] = level
        unit = np.c_[unit, 0.1 * level]
    return frame, unit


def field_data(setting):
    """The rows to fit, those to be given, and the targets."""
    rng = np.random.default_rng(3)
    frame, unit = places(setting, ROWS + GIVEN + TARGETS, rng)
    root = np.linalg.cholesky(covariance(unit, unit, 1, 0.15, 1.5) + 0.04 * np.eye(len(unit)))
    first, second = (root @ rng.standard_normal((len(unit), 2))).T + 0.5 * frame["c"].to_numpy()
    if family := setting.family:
        effort = frame["n"].to_numpy(float) if family.effort else np.ones(len(frame))
        values = {p.name: p.unit * p.value for p in family.parameters(np.empty(0), np.empty(0))}
        frame["z"] = family.draw(family.mean(1.5 * first, effort), effort, values, rng)
    else:
        frame["z"], frame["w"] = setting.law(first), setting.law((first + second) / 2)
    targets = frame[-TARGETS:].drop(columns=["z", "w"], errors="ignore")
    return frame[:ROWS], frame[ROWS:-TARGETS], targets


def extreme_data(setting):
    """The rows to fit, and the targets."""
    rng, sites, years = np.random.default_rng(3), 12, 40 if "gev" in str(setting.model) else 400
    frame, unit = places(setting, sites + TARGETS, rng)
    frechet = simulation.max_stable(cdist(unit[:sites], unit[:sites]) / 0.3, years, rng)
    rows = pd.concat([frame[:sites].assign(year=year) for year in range(years)])
    rows["z"] = ((20 + 5 * unit[:sites, 0]) * frechet**0.15).ravel()
    return rows, frame[sites:]


def in_other_units(frame, setting):
    units = {name: unit for name, unit in setting.units.items() if name in frame}
    return frame.assign(**{name: frame[name] * unit for name, unit in units.items()})
