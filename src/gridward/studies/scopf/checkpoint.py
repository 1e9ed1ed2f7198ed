"""What a checkpoint keeps of the best point. None of it is trusted: it is all judged again."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.contingency.problem import ScopfProblem
from gridward.grid.compressed_state import CompressedState, FullState
from gridward.grid.state import State
from gridward.limits.excesses import Excesses, limit_keys
from gridward.results.point import match_rows
from gridward.results.states import ContingencyStates
from gridward.runtime.checkpoint import Arrays, Checkpoint, Fingerprint, same_in_any_order

# A saved point belongs to this case if its cost and its worst violations are the same to this.
_SAME = 1e-7


@dataclass(frozen=True, eq=False)
class SavedPoint:
    """The incumbent of a run, with what the search needs to go on from it."""

    base: State
    # The states of the contingencies whose recourse was optimised. A power flow finds the rest.
    entries: Mapping[int, CompressedState | FullState]
    rounds: int
    learnt: Arrays  # whatever the method wants back
    waived: Ints  # as in `Waivers.keys`

    def pack(self, problem: ScopfProblem) -> Arrays:
        """The arrays of the checkpoint, but for the problem's identity, which `read` declares."""
        states = ContingencyStates.of(problem.network, list(self.entries.values()))
        waived = Excesses.named(self.waived)
        return {
            **{f"base.{name}": value for name, value in self.base.arrays().items()},
            **{f"states.{name}": value for name, value in states.pack().items()},
            **{f"learnt.{name}": value for name, value in self.learnt.items()},
            "problem.terms": _terms(problem),
            "events": np.array(list(self.entries), np.int64),
            "figures": _figures(problem, self.base),
            "rounds": self.rounds,
            "waived": np.array([waived.contingency, waived.kind, waived.element, waived.side]),
        }

    @classmethod
    def read(cls, checkpoint: Checkpoint, problem: ScopfProblem, hard: bool) -> Self | None:
        """Tell the checkpoint which problem it is for, and return its point if the run resumes."""
        names = _names(problem)
        flags = [problem.contingency_set.response, problem.contingency_set.ramp, hard]
        other_flags = "was made with other values of --response, --ramp or --hard"
        identity = [
            Fingerprint(f"problem.{what}", own, f"was made with other {what}", same_in_any_order)
            for what, own in names.items()
        ]
        identity.append(Fingerprint("problem.flags", np.array(flags, str), other_flags))
        checkpoint.identify(identity)
        return checkpoint.read(lambda arrays: cls._unpack(arrays, checkpoint, problem))

    @classmethod
    def _unpack(cls, arrays: Arrays, checkpoint: Checkpoint, problem: ScopfProblem) -> Self:
        # For each of the problem's buses, generators and contingencies, its row in the file.
        rows = {
            what: match_rows("", what, _as_rows(arrays[f"problem.{what}"]), _as_rows(own))
            for what, own in _names(problem).items()
        }

        def reordered(name: str, order: Ints) -> Floats:
            return arrays[f"base.{name}"].astype(float).reshape(order.shape)[order]

        by_bus, by_generator = rows["buses"], rows["generators"]
        base = State(
            vm=reordered("vm", by_bus),
            va=reordered("va", by_bus),
            switched_b=reordered("switched_b", by_bus),
            p=reordered("p", by_generator),
            q=reordered("q", by_generator),
        )
        if not np.allclose(_figures(problem, base), arrays["figures"], _SAME, _SAME):
            raise checkpoint.refusal("was made with other loads, costs, limits or impedances")
        indices = np.argsort(rows["contingencies"])[arrays["events"]].tolist()
        states = ContingencyStates.unpack(under("states", arrays)).on(problem.network)
        entries = dict(zip(indices, states, strict=True)) if problem.rules.has_recourse else {}
        # The point is a start under any rules and prices. What was learnt there is not.
        if np.array_equal(arrays.get("problem.terms", ()), _terms(problem)):
            learnt, waived = under("learnt", arrays), _waived_keys(arrays["waived"])
        else:
            learnt, waived = {}, np.empty(0, np.int64)
        return cls(base, entries, int(arrays["rounds"]), learnt, waived)


def under(prefix: str, arrays: Arrays) -> dict[str, Any]:
    """The arrays whose names begin with `prefix` and a dot, by the rest of their names."""
    return {k.partition(".")[2]: v for k, v in arrays.items() if k.startswith(f"{prefix}.")}


def _names(problem: ScopfProblem) -> dict[str, Any]:
    names = ContingencyStates.of(problem.network, ())
    return {
        "buses": names.bus_number,
        "generators": np.array([names.generator_bus.astype(str), names.generator_id], str),
        "contingencies": np.array(problem.contingency_set.labels, str),
    }


def _as_rows(names: Any) -> list[tuple[Any, ...]]:
    return list(zip(*np.atleast_2d(names).tolist(), strict=True))


def _waived_keys(stored: Any) -> Ints:
    """From rows of contingencies, kinds, elements and sides, or from format 2's first layout.

    That packed each limit into one integer: the contingency, 4 bits for the kind, 28 for the
    element, and 1 for the side.
    """
    stored = stored.astype(np.int64)
    if stored.ndim == 1:
        stored = stored >> 33, (stored >> 29) & 15, (stored >> 1) & (2**28 - 1), stored & 1
    contingency, kind, element, side = stored
    return limit_keys(contingency, kind, element, side)


def _terms(problem: ScopfProblem) -> Any:
    """The rules, prices and limits under which the waivers and the method's arrays were found."""
    ratings, settings = problem.network.branches.emergency_rating, problem.network.limit_settings
    terms = problem.rules.name, *problem.prices, ratings[np.isfinite(ratings)].sum()
    return np.array([*terms, *(f"{name}={settings[name]}" for name in sorted(settings))], str)


def _figures(problem: ScopfProblem, base: State) -> Any:
    verdict = problem.verifier.base(base)
    return np.array([verdict.cost, verdict.mismatch, verdict.overload, verdict.hard])
