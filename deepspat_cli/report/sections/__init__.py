"""The report's figures. Each is a function of the `Scene`, and None where it does not apply."""

from collections.abc import Iterator

from deepspat_cli.report.page import Section
from deepspat_cli.report.scene import Scene
from deepspat_cli.report.sections import (
    dependence,
    levels,
    predictions,
    reliability,
    warp,
    workings,
)

RESULTS = {
    "prediction": predictions.prediction,
    "return_levels": levels.level_maps,
    "return_plots": levels.level_plots,
    "residuals": predictions.residuals,
    "calibration": predictions.calibration,
    "quantile_residuals": reliability.quantile_residuals,
    "reliability": reliability.reliability,
    "variogram": dependence.variograms,
    "distance": dependence.against_distance,
    "dependence": dependence.dependence_maps,
    "warp": warp.meshes,
    "local_scale": warp.local_scale,
    "vertical_warp": warp.vertical_warp,
    "time_warp": warp.time_warp,
}
WORKINGS = {"training": workings.training}
"""By the names of their files, which `runs.folder.FIGURES` lists too."""


def drawn(scene: Scene, figures: dict) -> Iterator[tuple[str, Section]]:
    sections = ((name, draw(scene)) for name, draw in figures.items())
    return ((name, section) for name, section in sections if section)
