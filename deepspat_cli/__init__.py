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
    from deepspat_cli.workflows.doctor import doctor
    from deepspat_cli.workflows.fit import fit
    from deepspat_cli.workflows.init import init
    from deepspat_cli.workflows.predict import predict
    from deepspat_cli.workflows.simulate import simulate
    from deepspat_cli.workflows.summarize import summarize
    from deepspat_cli.workflows.sweep import sweep

_HOMES = {
    "DEPENDENCE_MODELS": "models.extremes.dependence",
    "FAMILIES": "families",
    "LAYERS": "warp.layer",
    "MODELS": "models.base",
    "COMPONENTS": "models.gaussian.components.component",
    "Addition": "models.gaussian.components.component",
    "Component": "models.gaussian.components.component",
    "TERMS": "models.gaussian.mean.term",
    "Term": "models.gaussian.mean.term",
    "PenalisedTerm": "models.gaussian.mean.term",
    "TermOptions": "models.gaussian.mean.term",
    "SOLVERS": "models.gaussian.solvers",
    "Solver": "models.gaussian.solvers",
    "Cluster": "runtime.cluster",
    "DependenceModel": "models.extremes.dependence",
    "Family": "families",
    "Fitted": "models.base",
    "Layer": "warp.layer",
    "Model": "models.base",
    "Run": "runs.run",
    "Spec": "spec",
    "check": "jobs.job",
    "doctor": "workflows.doctor",
    "fit": "workflows.fit",
    "init": "workflows.init",
    "load_spec": "spec",
    "predict": "workflows.predict",
    "schema": "spec",
    "simulate": "workflows.simulate",
    "summarize": "workflows.summarize",
    "sweep": "workflows.sweep",
}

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
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    with process.large_import():
        module = import_module(f"{__name__}.{_HOMES[name]}")
    return getattr(module, "json_schema" if name == "schema" else name)
