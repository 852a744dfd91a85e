"""Ways to compute with the covariance matrix of the observations, by their names in the spec."""

from deepspat_cli.models.gaussian.solvers.exact import Exact
from deepspat_cli.models.gaussian.solvers.frk import FixedRank
from deepspat_cli.models.gaussian.solvers.nngp import NearestNeighbours
from deepspat_cli.models.gaussian.solvers.solver import Solver

SOLVERS: dict[str, type[Solver]] = {"exact": Exact, "nngp": NearestNeighbours, "frk": FixedRank}
