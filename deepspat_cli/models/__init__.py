"""The models. Importing the package registers the built-in ones."""

from deepspat_cli.models.extremes.exceedances import Exceedances
from deepspat_cli.models.extremes.max_stable import MaxStable
from deepspat_cli.models.extremes.r_pareto import RPareto
from deepspat_cli.models.gaussian.model import Gaussian

__all__ = ["Exceedances", "Gaussian", "MaxStable", "RPareto"]
