"""The family that a response's values and its name suggest."""

from typing import NamedTuple

import numpy as np

from deepspat_cli.readers import names
from deepspat_cli.readers.rows import Table

MANY_ZEROS = 0.1
"""As a share of the rows."""


class Suggestion(NamedTuple):
    family: str
    reason: str
    is_sure: bool = False
    """Whole numbers may be rounded measurements, and so are sure only with the name of a count."""
    effort: tuple[str, str] | None = None
    """The key of the `data` section, and the column, that may hold each row's effort."""


def guess_family(table: Table, others: list[str]) -> Suggestion | None:
    """`others` are the columns that have no role. None for an ordinary measurement."""
    data, name = table.data, table.data.encoding.responses[0]
    y = data.values[:, 0]
    if data.censoring is not None or data.partner is not None or y.min() < 0:
        return None
    if np.isin(y, [0, 1]).all():
        return Suggestion("binomial", "every value is 0 or 1", is_sure=True)
    frame = table.frame.loc[table.kept, others].select_dtypes("number")
    positive = [str(column) for column in frame if (frame[column] > 0).all()]
    exposure = names.EXPOSURE.shortest(positive)
    effort = ("exposure", exposure) if exposure and name not in names.RATE else None
    if name in names.SHARE and 1 < y.max() <= 100:
        return Suggestion("beta", "for shares; first divide percentages by 100")
    if (y % 1 == 0).all():
        is_count = name in names.COUNT
        enough = [c for c in positive if (frame[c] >= y).all() and (frame[c] % 1 == 0).all()]
        if trials := names.TRIALS.shortest(enough):
            reason = "for successes among trials"
            return Suggestion("binomial", reason, is_count, ("trials", trials))
        return Suggestion("negative_binomial", "for counts; or poisson", is_count, effort)
    has_many_zeros = np.mean(y == 0) >= MANY_ZEROS
    if y.max() <= 1 and (name in names.SHARE or y.max() == 1 or not has_many_zeros):
        return Suggestion("beta", "for shares from 0 to 1")
    if has_many_zeros:
        reason = "for amounts with many zeros; or hurdle_gamma, hurdle_lognormal"
        return Suggestion("tweedie", reason, effort=effort)
    return None
