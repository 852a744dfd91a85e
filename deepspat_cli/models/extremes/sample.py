"""The extreme events of a data set, on the scale of the model."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from deepspat_cli.data.dataset import Array, Dataset, Encoding, distinct
from deepspat_cli.errors import InputError
from deepspat_cli.geometry.projection import place_name
from deepspat_cli.models.extremes.margins import LEAST_VALUES, Margins
from deepspat_cli.models.extremes.series import Panel

if TYPE_CHECKING:
    from deepspat_cli.models.extremes.model import Extremes

LEAST_REPLICATES = 3
LEAST_SITES = 3


class Sample(NamedTuple):
    sites: Array  # [S, D]
    values: Array  # [events, S]: standardised, and divided by the threshold
    threshold: float
    margins: Margins
    encoding: Encoding

    @classmethod
    def of(cls, model: Extremes, data: Dataset) -> Sample:
        assert data.replicate is not None
        panel = Panel.of(data.coords, data.replicate, data.values[:, 0])
        for count, least, what in (
            (len(panel.values), LEAST_REPLICATES, "replicate"),
            (len(panel.sites), LEAST_SITES, "site"),
        ):
            if count < least:
                raise InputError(
                    f"the data have {count} {what}{'s' * (count > 1)}, and extremes need at least "
                    f"{least}; check data.replicate, data.coords and model.block"
                )
        return cls._of_panel(model, panel, data.encoding)[0]

    @classmethod
    def held_out(cls, model: Extremes, known: Dataset, new: Dataset) -> tuple[Sample, Array]:
        """The events among `new`'s replicates, and a mask [S] of the sites that `new` has.

        Margins and threshold come from both data sets, and so are alike for all models and folds.
        """
        labels = np.hstack([np.array(d.encoding.replicates)[d.replicate] for d in (known, new)])
        coords = np.vstack([known.coords, new.coords])
        panel = Panel.of(coords, labels, np.r_[known.values[:, 0], new.values[:, 0]])
        is_new = Panel.of(coords, labels, np.arange(len(labels)) >= len(known)).values == 1
        sample, extreme = cls._of_panel(model, panel, known.encoding)
        return sample._replace(values=sample.values[is_new[extreme].any(axis=1)]), is_new.any(0)

    @classmethod
    def _of_panel(cls, model: Extremes, panel: Panel, encoding: Encoding) -> tuple[Sample, Array]:
        values = -panel.values if model.minima else panel.values
        margins = Margins(model.margins, values, model.tail_quantile)
        if len(unfit := margins.unfit_sites()):
            raise InputError(
                f"the site at {place_name(panel.sites[unfit[0]], encoding)} has too few values or "
                f"exceedances for {model.margins} margins, which need {LEAST_VALUES} that are not "
                "all alike; remove it, lower model.tail_quantile, or use rank margins"
            )
        standard = values if model.margins == "none" else model.standard(margins.survival())
        extreme, threshold = model.events(standard, panel.sites, encoding)
        return cls(
            panel.sites, standard[extreme] / threshold, threshold, margins, encoding
        ), extreme


def sites_of(data: Dataset) -> Array:
    ends = [data.coords] if data.partner is None else [data.coords, data.partner]
    return distinct(np.vstack(ends))[0]
