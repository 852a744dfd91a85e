"""Laws of an observation given a latent value. Importing the package registers the built-in ones.

They know nothing of fields, warps or solvers.
"""

from deepspat_cli.families.beta import Beta
from deepspat_cli.families.binomial import Binomial
from deepspat_cli.families.counts import NegativeBinomial, Poisson
from deepspat_cli.families.family import FAMILIES, Family
from deepspat_cli.families.gamma import Gamma
from deepspat_cli.families.lognormal import Lognormal
from deepspat_cli.families.student_t import StudentT
from deepspat_cli.families.tweedie import Tweedie

__all__ = [
    "FAMILIES",
    "Beta",
    "Binomial",
    "Family",
    "Gamma",
    "Lognormal",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
    "Tweedie",
]
