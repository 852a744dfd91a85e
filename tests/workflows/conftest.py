import pytest


@pytest.fixture
def coarse_maps(monkeypatch):
    """A summary draws all of its figures, but on grids of a few hundred nodes."""
    monkeypatch.setattr("deepspat_cli.report.scene.GRIDS", {1: [40], 2: [12, 12], 3: [6, 6, 5]})


@pytest.fixture
def unrendered(monkeypatch):
    """Figures are built but their files are empty. For figures that another test renders."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
