"""The shards of one objective, each held by a Dask worker and called at every step.

A shard is sent as a recipe: a function of no arguments, with the data that it needs. The worker
follows it once, on its own device. Whatever else a shard remembers must be only a cache, since a
lost shard is sent again, to another worker, and asked the same question.
"""

from __future__ import annotations

import contextlib
import math
import sys
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, TypeVar

from deepspat_cli.errors import ComputationError, log
from deepspat_cli.runtime import signals
from deepspat_cli.runtime.dask_settings import extra

Shard = TypeVar("Shard")
Answer = TypeVar("Answer")
Setting = Callable[[], contextlib.AbstractContextManager]
"""Puts a worker on its device and threads."""

GATHERING_SECONDS = 600.0
"""How long a fit waits for workers, before it goes on with those that have come."""
LOOK_SECONDS = 0.5
"""Between two looks at which workers there are, while one is awaited."""
MOST_HELD = 2
"""The shards that one worker takes, unless other workers fail to come."""
MOST_LOSSES = 5
"""Of one shard in one call. More mean that the shard itself kills its workers."""


class Share(NamedTuple):
    """The part with this `number`, from 0, of so many equal ones."""

    number: int = 0
    parts: int = 1

    def of(self, items: int) -> slice:
        return slice(items * self.number // self.parts, items * (self.number + 1) // self.parts)


WHOLE = Share()


@dataclass
class Workers:
    """Those of a `distributed.Client`."""

    client: Any
    expected: int | None
    """None to take as many as there are."""
    setting: Setting
    _most_awaited: int = sys.maxsize

    @cached_property
    def count(self) -> int:
        """The number of shards. It stays, so that losing a worker does not change the rounding."""
        present = self.gathered(self.expected or 1)
        return self.expected or len(present)

    def present(self) -> list[str]:
        """Their addresses."""
        return sorted(self.client.nthreads())

    def gathered(self, wanted: int) -> list[str]:
        """Those present, once there are so many. If that takes too long, fewer do from then on."""
        wanted, deadline = min(wanted, self._most_awaited), time.monotonic() + GATHERING_SECONDS
        if len(present := self.present()) < wanted:
            log.info("the cluster has %d workers; waiting for %d", len(present), wanted)
        while len(present) < wanted and not (present and time.monotonic() > deadline):
            time.sleep(LOOK_SECONDS)
            signals.check()
            present = self.present()
        if len(present) < wanted:
            log.warning("only %d workers have joined, and they take all the shards", len(present))
            self._most_awaited = len(present)
        return present

    def warm_up(self) -> None:
        """Have those that are here load their libraries, while this process prepares the fit."""
        for worker in self.present():
            task = self.client.submit(_load, self.setting, workers=[worker], pure=False)
            extra("distributed").fire_and_forget(task)


class _Home(NamedTuple):
    worker: str
    parcel: Any
    """The future of a `_Parcel`. The worker frees it when this is dropped."""


class Shards(Generic[Shard]):
    def __init__(
        self, workers: Workers, recipe: Callable[[Share], Callable[[], Shard]], items: int
    ) -> None:
        """For work on so many `items`, of which every shard gets at least one."""
        self._workers, self._recipe = workers, recipe
        self._count = min(workers.count, items)
        self._homes: dict[int, _Home] = {}

    def each(self, method: Callable[..., Answer], *arguments: Any) -> list[Answer]:
        """`method(shard, *arguments)` of every shard, in their order."""
        self._relieve_the_crowded()
        answers: dict[int, Answer] = {}
        for _ in range(MOST_LOSSES + 1):
            unanswered = [number for number in range(self._count) if number not in answers]
            asked = {number: self._ask(number, method, arguments) for number in unanswered}
            for number, task in asked.items():
                if task is not None and (answer := self._awaited(number, task)):
                    (answers[number],) = answer
                else:
                    self._homes.pop(number, None)
                    log.warning("a worker was lost, so shard %d is computed again", number + 1)
            if len(answers) == self._count:
                return [answers[number] for number in range(self._count)]
        raise ComputationError(
            "a shard lost its worker again and again, as when memory or walltime runs out; "
            "add --resume, with more --workers or with more memory or walltime for each"
        )

    def _ask(self, number: int, method: Callable, arguments: tuple) -> Any:
        """The task, or None if the worker was lost while it took the shard."""
        client = self._workers.client
        if number not in self._homes:
            # Jobs reach their walltime together, and the first new one could not hold every shard.
            present = self._workers.gathered(math.ceil(self._count / MOST_HELD))
            worker = min(present, key=self._load().__getitem__)
            parcel = _Parcel(self._recipe(Share(number, self._count)), self._workers.setting)
            try:
                self._homes[number] = _Home(worker, client.scatter(parcel, [worker], hash=False))
            except (OSError, KeyError):  # the scheduler's KeyError: it no longer knows the worker
                return None
        worker, parcel = self._homes[number]
        if parcel.cancelled():
            return None
        # Unless they are bound, Dask looks for tasks among the arguments, and rebuilds them.
        question = partial(_answer, method, arguments)
        return client.submit(question, parcel, workers=[worker], pure=False)

    def _awaited(self, number: int, task: Any) -> tuple[Any] | None:
        """The answer, or None if the worker has gone. The shard's own error is raised here."""
        while True:
            try:
                return (task.result(LOOK_SECONDS),)
            except (CancelledError, extra("distributed").KilledWorker):
                return None
            except TimeoutError:
                signals.check()
                if self._homes[number].worker not in self._workers.present():
                    return None

    def _relieve_the_crowded(self) -> None:
        """Once a worker has been replaced, the shard that another took in moves to the new one."""
        load = self._load()
        if max(load.values(), default=0) < 2:
            return
        idle = len(set(self._workers.present()) - set(load))
        for number, home in list(self._homes.items()):
            if idle and load[home.worker] > 1:
                del self._homes[number]
                load[home.worker] -= 1
                idle -= 1

    def _load(self) -> Counter[str]:
        return Counter(home.worker for home in self._homes.values())


@dataclass(frozen=True)
class _Parcel:
    recipe: Callable[[], Any]
    setting: Setting

    @cached_property
    def shard(self) -> Any:
        return self.recipe()

    def __reduce__(self) -> tuple:
        """Should Dask move or spill it, the tensors and graphs stay behind."""
        return _Parcel, (self.recipe, self.setting)


def _answer(method: Callable, arguments: tuple, parcel: _Parcel) -> Any:
    with parcel.setting():
        return method(parcel.shard, *arguments)


def _load(setting: Setting) -> None:
    with setting():
        pass
