"""A pilot's round does not start where its neighbours fail."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from deepspat_cli.models.gaussian.process.feature_map import FeatureMap
from deepspat_cli.models.gaussian.selection.pilot import Neighbourhood, Pilot
from deepspat_cli.training.trainer import Trainer
from deepspat_cli.warp.anisotropy import ANISOTROPY
from tests.cases import fit
from tests.models.objectives import gaussian_data


class Brittle(Neighbourhood):
    """Its likelihood fails without the anisotropy for which its neighbours were chosen."""

    @property
    def likelihood(self):
        failing = SimpleNamespace(loss=lambda raw: math.inf)
        return failing if self.raw[is_anisotropy(self.features)].any() else super().likelihood


def is_anisotropy(features):
    return features.parameters.penalty_groups == ANISOTROPY


def test_neighbours_are_chosen_again_where_a_group_is_switched_off():
    leader = fit(gaussian_data(), variance="constant", training={"max_steps": 2}).leader
    features, raw = FeatureMap(leader.estimate.process, lambda given: given), leader.estimate.raw
    pilot = replace(Pilot.of(leader.solver, leader.observations, Trainer()), neighbourhood=Brittle)
    assert raw[is_anisotropy(features)].any()
    near = pilot.near(features, raw, pilot.observations)
    optimum = pilot.fit_all("round", near, {ANISOTROPY: math.inf}, np.eye(len(raw)))
    assert math.isfinite(optimum.loss)


def test_the_checkpoint_keeps_no_neighbours_of_more_rows_than_a_pilot_has(monkeypatch):
    """Censored data ask for those of all their rows, for each candidate."""
    leader = fit(gaussian_data(), variance="constant", training={"max_steps": 0}).leader
    features, raw = FeatureMap(leader.estimate.process, lambda given: given), leader.estimate.raw
    monkeypatch.setattr("deepspat_cli.models.gaussian.selection.pilot.MOST_ROWS", 20)
    pilot = Pilot.of(leader.solver, leader.observations, Trainer())
    for rows in (pilot.observations, leader.observations):
        pilot.near(features, raw, rows)
    assert [len(note.result) for note in pilot.trainer.checkpoint().notes] == [20]
