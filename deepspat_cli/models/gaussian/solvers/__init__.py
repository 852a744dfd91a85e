"""Ways to compute with the covariance matrix of the observations. Importing one registers it."""

from deepspat_cli.models.gaussian.solvers.exact import Exact
from deepspat_cli.models.gaussian.solvers.frk import FixedRank
from deepspat_cli.models.gaussian.solvers.network.solver import Network
from deepspat_cli.models.gaussian.solvers.nngp import NearestNeighbours
from deepspat_cli.models.gaussian.solvers.solver import SOLVERS, Solver

__all__ = ["SOLVERS", "Exact", "FixedRank", "NearestNeighbours", "Network", "Solver"]
