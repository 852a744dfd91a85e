"""The Gaussian model's keys in the spec."""

from typing import Literal

from deepspat_cli.models.base import MODELS, Model


@MODELS.register
class Gaussian(Model):
    type: Literal["gaussian"] = "gaussian"
    def plan(self, *a): ...
    def fit(self, *a): ...
    def restore(self, *a): ...
    def assume(self, *a): ...
