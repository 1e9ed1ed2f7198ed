"""Measured task times, replayed through the real scheduler on a simulated clock."""

import random
from collections.abc import Sequence
from dataclasses import dataclass

from benchmarks.harness import Record
from gridward.parallel.scheduler import Scheduler, Stream
from gridward.parallel.simulated import Simulated

ROUNDS = 5
# An idle rank looks for a message once a millisecond.
LATENCY_S = 5e-4
# The worst outages, whose optimising a round waits for.
AWAITED = 40


@dataclass(frozen=True)
class Stage:
    """Tasks that can run side by side, most urgent first, and the coordinator's time for each."""

    kind: str
    seconds: Sequence[float]
    handling_s: float


class Replay:
    """Its tasks do nothing, and their keys say how long that takes."""

    def __init__(self, workers: int, is_dealt: bool) -> None:
        """Where tasks are dealt in advance, each worker gets its share of a stage as one task."""
        self._workers, self._is_dealt = workers, is_dealt
        self._engine = Simulated(workers, lambda task: task.key[0], latency=LATENCY_S)
        self.scheduler = Scheduler(self._engine)
        self._tasks: Stream = self.scheduler.stream()

    def submit(self, stage: Stage, priority: float = 0.0) -> list:
        step = self._workers if self._is_dealt else len(stage.seconds)
        shares = (stage.seconds[first::step] for first in range(min(step, len(stage.seconds))))
        terms = {"kind": stage.kind, "priority": priority}
        return [
            self._tasks.submit(int, key=(sum(share), len(share) * stage.handling_s), **terms)
            for share in shares
        ]

    def solve_base(self, seconds: float) -> None:
        self.wait([self._tasks.submit(int, key=(seconds, 0.0), kind="base case", local=True)])

    def wait(self, awaited: list | None = None) -> None:
        """For these tasks, or for all."""
        left = set(awaited or ())
        while (left or awaited is None) and (finished := next(self._tasks, None)):
            left.discard(finished[0])
            self._engine.advance(finished[0].key[1])


def screening_round_s(times: Record, workers: int, mode: str) -> float:
    """Seconds for a round of base case, power flows and the harmful outages' linear steps.

    `dealt` and `barrier` end each stage before the next begins. `asynchronous` gives the base case
    to the solver once the worst outages are done, and the others go on beside it.
    """
    rng, replay = random.Random(0), Replay(workers, mode == "dealt")
    batches, recourse = times["batches"][str(workers)], times["recourse"]
    for _ in range(ROUNDS):
        replay.solve_base(times["base_s"])
        flows = rng.choices(batches["seconds"], k=batches["count"])
        flows[:workers] = [seconds + times["setup_s"] for seconds in flows[:workers]]
        replay.wait(replay.submit(Stage("power flows", flows, batches["handling_s"]), 2))
        seconds = _stretched(recourse["seconds"], recourse["count"], rng)
        if mode == "asynchronous":
            worst = replay.submit(Stage("recourse", seconds[:AWAITED], recourse["handling_s"]), 1)
            replay.submit(Stage("recourse", seconds[AWAITED:], recourse["handling_s"]))
            replay.wait(worst)
        else:
            replay.wait(replay.submit(Stage("recourse", seconds, recourse["handling_s"])))
    replay.wait()
    return replay.scheduler.now() / ROUNDS


def serial_round_s(times: Record) -> float:
    recourse = times["recourse"]
    mean = sum(recourse["seconds"]) / len(recourse["seconds"])
    return times["base_s"] + times["serial_s"] + recourse["count"] * mean


def recourse_round_s(
    times: Record, workers: int, tasks: int, is_dealt: bool, base_s: float
) -> float:
    """Seconds for an iteration in which every scenario is optimised, as in PriDec."""
    rng, replay, recourse = random.Random(0), Replay(workers, is_dealt), times["exact"]
    for _ in range(ROUNDS):
        replay.solve_base(base_s)
        seconds = rng.choices(recourse["seconds"], k=tasks)
        replay.wait(replay.submit(Stage("recourse", seconds, recourse["handling_s"])))
    return replay.scheduler.now() / ROUNDS


def _stretched(sample: Sequence[float], count: int, rng: random.Random) -> list[float]:
    """`count` times from a sample that is in order of penalty, each from about its own rank."""
    return [sample[int((i + rng.random()) * len(sample) / count)] for i in range(count)]
