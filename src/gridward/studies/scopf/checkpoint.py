"""What a checkpoint keeps of the best point. None of it is trusted: it is all judged again."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gridward.arrays import Ints
from gridward.contingency.problem import ScopfProblem
from gridward.errors import InputError
from gridward.grid.compressed_state import CompressedState, FullState
from gridward.grid.state import State
from gridward.results.point import match_rows
from gridward.results.states import ContingencyStates
from gridward.runtime.checkpoint import Arrays, Checkpoint

# A saved point belongs to this case if its cost and its worst mismatch come out the same to this.
_SAME = 1e-7
_PARTS = "vm", "va", "switched_b", "p", "q"


@dataclass(frozen=True, eq=False)
class SavedPoint:
    base: State
    # Of the contingencies that were optimised. A power flow finds the other states again.
    entries: Mapping[int, CompressedState | FullState]
    rounds: int
    learnt: Arrays  # whatever the method wants back
    waived: Ints  # as in `Waivers.keys`

    def pack(self, problem: ScopfProblem, hard: bool) -> Arrays:
        states = ContingencyStates.of(problem.network, list(self.entries.values()))
        return {
            **{f"problem.{name}": value for name, value in _names(problem).items()},
            **{f"base.{name}": getattr(self.base, name) for name in _PARTS},
            **{f"states.{name}": value for name, value in states.pack().items()},
            **{f"learnt.{name}": value for name, value in self.learnt.items()},
            "problem.flags": _flags(problem, hard),
            "problem.terms": _terms(problem),
            "events": np.array(list(self.entries), np.int64),
            "figures": _figures(problem, self.base),
            "rounds": self.rounds,
            "waived": self.waived,
        }

    @classmethod
    def read(cls, checkpoint: Checkpoint, problem: ScopfProblem, hard: bool) -> Self | None:
        return checkpoint.read(lambda arrays: cls._unpack(arrays, checkpoint, problem, hard))

    @classmethod
    def _unpack(
        cls, arrays: Arrays, checkpoint: Checkpoint, problem: ScopfProblem, hard: bool
    ) -> Self:
        rows = {}
        for name, own in _names(problem).items():
            saved = arrays[f"problem.{name}"]
            try:
                keys = (list(zip(*np.atleast_2d(x).tolist(), strict=True)) for x in (saved, own))
                rows[name] = match_rows("", name, *keys)
            except InputError:
                raise checkpoint.refusal(f"was made with other {name}") from None
        if not np.array_equal(arrays["problem.flags"], _flags(problem, hard)):
            raise checkpoint.refusal("was made with other values of --response, --ramp or --hard")
        vm, va, b, p, q = (arrays[f"base.{name}"].astype(float) for name in _PARTS)
        by_bus, by_unit = rows["buses"], rows["generators"]
        base = State(
            *(x.reshape(by_bus.shape)[by_bus] for x in (vm, va, b)),
            *(x.reshape(by_unit.shape)[by_unit] for x in (p, q)),
        )
        if not np.allclose(_figures(problem, base), arrays["figures"], _SAME, _SAME):
            raise checkpoint.refusal("was made with other loads, costs, limits or impedances")
        contingency_set = np.argsort(rows["contingencies"])[arrays["events"]].tolist()
        states = ContingencyStates.unpack(under("states", arrays)).on(problem.network)
        entries = (
            dict(zip(contingency_set, states, strict=True)) if problem.rules.has_recourse else {}
        )
        # The point is a start under any rules and prices. What was learnt there is not.
        if np.array_equal(arrays.get("problem.terms", ()), _terms(problem)):
            learnt, waived = under("learnt", arrays), arrays["waived"].astype(np.int64).ravel()
        else:
            learnt, waived = {}, np.empty(0, np.int64)
        return cls(base, entries, int(arrays["rounds"]), learnt, waived)


def under(prefix: str, arrays: Arrays) -> dict[str, Any]:
    return {k.partition(".")[2]: v for k, v in arrays.items() if k.startswith(f"{prefix}.")}


def _names(problem: ScopfProblem) -> dict[str, Any]:
    names = ContingencyStates.of(problem.network, ())
    return {
        "buses": names.bus_number,
        "generators": np.array([names.generator_bus.astype(str), names.generator_id], str),
        "contingencies": np.array(problem.contingency_set.labels, str),
    }


def _flags(problem: ScopfProblem, hard: bool) -> Any:
    return np.array([problem.contingency_set.response, problem.contingency_set.ramp, hard], str)


def _terms(problem: ScopfProblem) -> Any:
    ratings = problem.network.branches.emergency_rating
    return np.array([problem.rules.name, *problem.prices, ratings[np.isfinite(ratings)].sum()], str)


def _figures(problem: ScopfProblem, base: State) -> Any:
    verdict = problem.verifier.base(base)
    return np.array([verdict.cost, verdict.mismatch, verdict.overload, verdict.hard])
