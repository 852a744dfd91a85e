"""The models. Importing the package registers the built-in ones."""

from deepspat_cli.models.extremes import max_stable, r_pareto
from deepspat_cli.models.gaussian import model as gaussian

__all__ = ["gaussian", "max_stable", "r_pareto"]
