"""The spec, and those of its sections that no lower package owns."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PositiveInt, model_validator

from deepspat_cli.backend import Compute
from deepspat_cli.models.base import AnyModel
from deepspat_cli.options import Options
from deepspat_cli.readers.options import Data
from deepspat_cli.training.trainer import Training
from deepspat_cli.warp.options import Warp


class Validation(Options):
    """How the model is scored. Give one of `test`, `fraction` and `folds`."""

    test: Path | None = None
    """A second file, with the columns of the first."""
    fraction: float | None = Field(None, gt=0, lt=1)
    """Hold out this random part, and keep the model that was fitted to the rest."""
    folds: int | None = Field(None, ge=2, le=100)
    """Cross-validate, and keep the model that was fitted to everything."""
    blocks: bool = False
    """Hold out whole blocks of space."""
    by: str | None = None
    """What is held out whole: `rows`, `sites`, `places` (all that share two coordinates, as a
    profile does), `replicates`, or the groups of any column.
    Left out: rows for Gaussian models, replicates for extremes."""
    truth: list[str] | None = None
    """Columns of `test` with each response's noise-free values, to score `mean` and `sd` on."""

    @model_validator(mode="after")
    def _one_method(self) -> Self:
        if sum(method is not None for method in (self.test, self.fraction, self.folds)) != 1:
            raise ValueError("give exactly one of test, fraction and folds")
        if self.test and (self.blocks or self.by):
            raise ValueError("blocks and by go with fraction or folds; remove them or test")
        if self.blocks and self.by not in (None, "rows", "sites", "places"):
            raise ValueError(f"blocks hold out sites, not {self.by}; remove blocks or by")
        if self.truth and not self.test:
            raise ValueError("truth names columns of the test file; add test or remove truth")
        return self


class Simulation(Options):
    """What `deepspat simulate SPEC` draws."""

    sites: int | None = Field(None, ge=2, le=10_000_000)
    """The number of random sites: scattered, or picked from `grid` if that is given too."""
    grid: Annotated[list[PositiveInt], Field(min_length=1, max_length=3)] | None = None
    """The number of points along each coordinate."""
    bounds: list[tuple[float, float]] | None = None
    """The least and greatest value of each coordinate. Left out, [-0.5, 0.5], or the whole
    globe where the spec names the sphere or its layers."""
    times: list[float] | None = None
    """The times at which every site is observed, where `data.time` is set."""
    replicates: int = Field(1, ge=1, le=1_000_000)
    """The number of independent draws, unless `--n` gives it."""
    parameters: dict[str, float] = {}
    """True values, by the names in parameters.parquet. They override model.init and fixed."""
    spread: float = Field(0.5, ge=0, le=10)
    """The sd of the random raw weights of each layer that has no `weights`."""


class Spec(Options):
    """All that a fit needs."""

    seed: int = Field(1, ge=0, lt=2**32)
    data: Data
    validation: Validation | None = None
    warp: Warp = Warp()
    model: AnyModel = Field({}, validate_default=True)
    training: Training = Training()
    compute: Compute = Compute()
    simulate: Simulation | None = None
    sweep: dict[str, list[Any]] | None = None
    """For `deepspat sweep`: the values to try for each dotted key. Every combination is run."""
