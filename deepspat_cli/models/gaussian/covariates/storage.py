"""A learnt trend as the arrays of a run."""

from __future__ import annotations

from collections.abc import Callable
from itertools import count, takewhile

from deepspat_cli.models.gaussian.candidate import Arrays, prefixed, within
from deepspat_cli.models.gaussian.mean.forest import Forest, Trees
from deepspat_cli.models.gaussian.mean.learnt import Freedom, LearntTrend
from deepspat_cli.models.gaussian.mean.ranks import Ranks
from deepspat_cli.models.gaussian.mean.surface import Surface
from deepspat_cli.training.trainer import Trainer


def arrays_of(trend: LearntTrend) -> Arrays:
    arrays = {} if trend.shares is None else {"shares": trend.shares}
    if trend.surface:
        of_surface = trend.surface._asdict()
        arrays |= prefixed("ranks", of_surface.pop("ranks")._asdict())
        arrays |= prefixed("surface", of_surface)
    if trend.forest:
        arrays |= prefixed("ranks", trend.forest.ranks._asdict())
        for number, trees in enumerate(trend.forest.trees):
            arrays |= prefixed(f"forest.{number}", trees._asdict())
    return prefixed("trend", arrays)


def restored(of_run: Arrays) -> LearntTrend:
    arrays = within("trend", of_run)
    trend = LearntTrend(arrays.get("shares"))
    if of_surface := within("surface", arrays):
        surface = Surface(Ranks(**within("ranks", arrays)), **of_surface)
        trend = trend._replace(surface=surface)
    if each := list(takewhile(bool, (within(f"forest.{number}", arrays) for number in count()))):
        forest = Forest(Ranks(**within("ranks", arrays)), [Trees(**trees) for trees in each])
        trend = trend._replace(forest=forest)
    return trend


def noted(trainer: Trainer, learn: Callable[[], LearntTrend]) -> LearntTrend:
    """Kept in the checkpoint too, with its freedom, which only a fit needs."""

    def learnt() -> tuple[Arrays, Freedom]:
        trend = learn()
        return arrays_of(trend), trend.freedom

    arrays, freedom = trainer.noted("trend", learnt)
    return restored(arrays)._replace(freedom=Freedom(*freedom))
