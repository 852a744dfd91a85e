"""Models of the dependence between sites. Importing the package registers the built-in ones.

They know nothing of margins, warps or criteria.
"""

from deepspat_cli.models.extremes.dependence.brown_resnick import BrownResnick
from deepspat_cli.models.extremes.dependence.gaussian import GaussianCopula
from deepspat_cli.models.extremes.dependence.inverted_brown_resnick import InvertedBrownResnick
from deepspat_cli.models.extremes.dependence.model import DEPENDENCE_MODELS, DependenceModel

__all__ = [
    "DEPENDENCE_MODELS",
    "BrownResnick",
    "DependenceModel",
    "GaussianCopula",
    "InvertedBrownResnick",
]
