"""Nonstationary spatial statistics by deep warping.

Each command is a function here. They load on first use, so that `deepspat --help` is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from deepspat_cli.errors import ComputationError, DeepspatError, InputError
from deepspat_cli.runtime import process
from deepspat_cli.version import VERSION as __version__

if TYPE_CHECKING:
    from deepspat_cli.families import FAMILIES, Family
    from deepspat_cli.jobs.job import check
    from deepspat_cli.models.base import MODELS, Fitted, Model
    from deepspat_cli.models.extremes.dependence import DEPENDENCE_MODELS, DependenceModel
    from deepspat_cli.models.gaussian.components.component import COMPONENTS, Addition, Component
    from deepspat_cli.models.gaussian.mean.term import TERMS, PenalisedTerm, Term, TermOptions
    from deepspat_cli.models.gaussian.solvers import SOLVERS, Solver
    from deepspat_cli.runs.run import Run
    from deepspat_cli.runtime.cluster import Cluster
    from deepspat_cli.spec import Spec, load_spec
    from deepspat_cli.spec import json_schema as schema
    from deepspat_cli.warp.layer import LAYERS, Layer
    from deepspat_cli.workflows.design import design
    from deepspat_cli.workflows.doctor import doctor
    from deepspat_cli.workflows.fit import fit
    from deepspat_cli.workflows.init import init
    from deepspat_cli.workflows.predict import predict
    from deepspat_cli.workflows.simulate import simulate
    from deepspat_cli.workflows.summarize import summarize
    from deepspat_cli.workflows.sweep import sweep

_EXPORTS = {
    "families": ["FAMILIES", "Family"],
    "jobs.job": ["check"],
    "models.base": ["MODELS", "Fitted", "Model"],
    "models.extremes.dependence": ["DEPENDENCE_MODELS", "DependenceModel"],
    "models.gaussian.components.component": ["COMPONENTS", "Addition", "Component"],
    "models.gaussian.mean.term": ["TERMS", "Term", "PenalisedTerm", "TermOptions"],
    "models.gaussian.solvers": ["SOLVERS", "Solver"],
    "runs.run": ["Run"],
    "runtime.cluster": ["Cluster"],
    "spec": ["Spec", "load_spec", "schema"],
    "warp.layer": ["LAYERS", "Layer"],
}
"""By module. Each command has a module of its own name in `workflows`."""
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = [
    "COMPONENTS",
    "DEPENDENCE_MODELS",
    "FAMILIES",
    "LAYERS",
    "MODELS",
    "SOLVERS",
    "TERMS",
    "Addition",
    "Cluster",
    "Component",
    "ComputationError",
    "DeepspatError",
    "DependenceModel",
    "Family",
    "Fitted",
    "InputError",
    "Layer",
    "Model",
    "PenalisedTerm",
    "Run",
    "Solver",
    "Spec",
    "Term",
    "TermOptions",
    "__version__",
    "check",
    "design",
    "doctor",
    "fit",
    "init",
    "load_spec",
    "predict",
    "schema",
    "simulate",
    "summarize",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    with process.large_import():
        module = import_module(f"{__name__}." + _HOMES.get(name, f"workflows.{name}"))
    return getattr(module, "json_schema" if name == "schema" else name)
