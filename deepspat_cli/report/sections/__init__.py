"""The report's figures. Each is a function of the `Scene`, and None where it does not apply."""

from deepspat_cli.report import charts
from deepspat_cli.report.page import Section
from deepspat_cli.report.scene import Scene
from deepspat_cli.report.sections import (
    components,
    covariates,
    dependence,
    levels,
    predictions,
    reliability,
    warp,
)


def training(scene: Scene) -> Section | None:
    history = scene.run.table("history")
    if history is None or history.empty:
        return None
    return Section("Training", image=charts.training(history))


RESULTS = {
    "prediction": predictions.prediction,
    "effects": covariates.effects,
    "importance": covariates.importance,
    "applicability": covariates.applicability,
    "components": components.panels,
    "return_levels": levels.level_maps,
    "return_plots": levels.level_plots,
    "residuals": predictions.residuals,
    "calibration": predictions.calibration,
    "quantile_residuals": reliability.quantile_residuals,
    "reliability": reliability.reliability,
    "variogram": dependence.variograms,
    "distance": dependence.against_distance,
    "chi": dependence.against_level,
    "dependence": dependence.dependence_maps,
    "warp": warp.meshes,
    "local_scale": warp.local_scale,
    "vertical_warp": warp.vertical_warp,
    "time_warp": warp.time_warp,
}
WORKINGS = {"training": training}
"""By the names of their files, which `runs.folder.FIGURES` lists too."""
