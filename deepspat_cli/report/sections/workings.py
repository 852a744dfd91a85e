"""How the fit went."""

from deepspat_cli.report import charts
from deepspat_cli.report.page import Section
from deepspat_cli.report.scene import Scene


def training(scene: Scene) -> Section | None:
    history = scene.run.table("history")
    if history is None or history.empty:
        return None
    return Section("Training", image=charts.training(history))
