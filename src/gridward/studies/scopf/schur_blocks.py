"""The base case and some contingencies as one problem, solved by the Schur-complement method.

blocks = Blocks(setting, terms, dispatch)
blocks.enter(k, state, delta)     # for each contingency, from its state at that dispatch
outcome = blocks.solve()          # and again, for as long as `widen` or `switch` asks
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.coupled_state import CoupledState, Origin, Piece
from gridward.ac.model.first_guess import Guess
from gridward.ac.model.state import Tiers
from gridward.ac.regulation import Regulation
from gridward.arrays import Bools, Floats, Ints
from gridward.cores import usable_memory
from gridward.grid.network import State
from gridward.linalg.symbolic import tree_order
from gridward.nlp.arrowhead_problem import ArrowheadProblem
from gridward.nlp.method import solve
from gridward.nlp.model import Memory, Model, only_multipliers
from gridward.nlp.problem import Solution, Start, Status, Structure
from gridward.nlp.settings import Settings
from gridward.parallel.team import Team
from gridward.results.states import WholeState
from gridward.studies.run import Progress
from gridward.studies.scopf.master import Dispatch
from gridward.studies.scopf.recourse import amounts
from gridward.studies.scopf.schur_flows import flows
from gridward.studies.scopf.setting import Setting
from gridward.verify import Kind, Rules, Verdict

# No search solves more often than this. One that gains less than this share has stalled.
ROUNDS, STALLED = 40, 1e-5
# A limit enters a block when this share of it is in use.
_MONITORED = 0.7
# As shares of a typical price: the first toll, which lets early solves roam across many pieces,
# and the pull on free controls.
_FIRST_TOLL = _PULL = 1e-3
# The toll grows by this factor whenever a block ends more than this far, per unit, off its piece.
_TOLL_GROWTH, _TRESPASS = 10.0, 5e-7
# Past a typical price it grows only for this much. Less comes of two blocks whose edges just
# overlap, which no toll would cure.
_FAR_OUTSIDE = 1e-4
# The least first barrier parameter, and its factor for a second try.
_LEAST_MU, _SECOND_TRY = 0.3, 100.0
# A start from afar goes this share of the way to the middle of its bounds, and at most this far.
_INWARDS, _FARTHEST = 0.1, 0.5
# The factors may take this share of the memory that is free once the models are built.
_MEMORY_SHARE = 0.4


class Terms(NamedTuple):
    """What may be broken, and at what price."""

    tiers: Tiers
    base_tiers: Tiers | None = None  # None: the base case is hard
    hard: bool = False  # no overloads, and no mismatches but where there is no supply
    angles: bool = False  # angle limits hold after a contingency too
    switching: bool = True  # a bus may give up its voltage at a reactive limit


@dataclass(frozen=True, eq=False)
class Outcome:
    """A solution and the verifier's view of it, by contingency."""

    dispatch: Dispatch
    states: dict[int, WholeState]
    verdicts: dict[int, Verdict]
    is_usable: bool  # the rows hold, and the next solve will start from here

    @property
    def base(self) -> State:
        return self.dispatch.state

    @property
    def has_converged(self) -> bool:
        return self.dispatch.solution.status is Status.OPTIMAL


@dataclass(eq=False)
class _Block:
    regulation: Regulation
    piece: Piece
    origin: Origin
    memory: Memory | None = None


class Blocks:
    def __init__(self, setting: Setting, terms: Terms, start: Dispatch) -> None:
        self._setting, self.terms = setting, terms
        self._team, self._rules = Team(setting.run.workers), Rules(all_hard=terms.angles)
        self._blocks: dict[int, _Block] = {}
        self._latest: dict[int, tuple[CoupledState, Solution, Verdict]] = {}
        self._typical = start.base.ac.model.typical_slope or 1.0  # the price of power
        self._is_afar = False
        self.iterations = 0
        self._move_to(start)

    def __len__(self) -> int:
        return len(self._blocks)

    def __contains__(self, k: int) -> bool:
        return k in self._blocks

    def _move_to(self, dispatch: Dispatch) -> None:
        """Start the next solve from this base point."""
        self._base = dispatch.state
        self._memory = dispatch.base.ac.model.remember(dispatch.solution)

    def enter(self, k: int, state: State, delta: float) -> None:
        """Give contingency `k` a block, on the piece of a valid state at the present base point."""
        base, units = self._base, self._setting.network.generators
        regulation = Regulation.of(self._setting.network, base, self._setting.events, k)
        drift = np.zeros(len(base.vm), np.int64)
        drift[regulation.buses] = regulation.modes_of(state, delta).drift
        due = base.p + regulation.participation * delta
        saturation = 1 * (due > units.p_max) - 1 * (due < units.p_min)
        self._enter(k, regulation, saturation, drift, state, delta, self._rules)

    def enter_afar(self, indices: Ints) -> None:
        """Blocks in which every bus holds its voltage and every responder follows.

        Far from the optimum a state's own piece misleads: a saturated unit, say, does not show
        what backing it off would gain. The tolls lead to the right pieces instead.
        """
        setting, base, buses = self._setting, self._base, self._setting.network.buses
        network, events = setting.network, setting.events
        rules = Rules(q_limits=False, saturation=events.response == "slack")
        neutral = np.zeros(len(base.p), np.int64), np.zeros(len(base.vm), np.int64)
        if len(indices):
            self._is_afar = True
            # The optimum is about to move, and the other blocks must be able to follow.
            for block in self._blocks.values():
                block.piece = replace(
                    block.piece, toll=block.piece.toll and _FIRST_TOLL * self._price
                )
        for batch in flows(setting, base, indices, limited=False):
            for row, k in enumerate(batch.indices.tolist()):
                state = batch.states.at(row)
                vm = np.clip(state.vm, buses.emergency_vm_min, buses.emergency_vm_max)
                state = replace(state, vm=np.where(state.vm > 0, vm, 0.0))
                regulation = Regulation.of(network, base, events, k)
                self._enter(k, regulation, *neutral, state, float(batch.delta[row]), rules)

    def _enter(
        self,
        k: int,
        regulation: Regulation,
        saturation: Ints,
        drift: Ints,
        state: State,
        delta: float,
        rules: Rules,
    ) -> None:
        setting, earlier = self._setting, self._blocks.get(k)
        verdict = setting.verifier.contingency(
            regulation.base, setting.events, k, state, delta, rules
        )
        if earlier is None:
            toll = _FIRST_TOLL * self._price if self.terms.switching else None
            nothing = np.zeros(len(verdict.loading), bool)
            piece = Piece(saturation, drift, nothing, nothing, np.zeros(len(drift), bool), toll)
        else:
            piece = replace(earlier.piece, saturation=saturation, drift=drift)
        origin, piece = self._origin(state, delta, verdict), self._watching(piece, state, verdict)
        if not self.terms.hard:
            piece = replace(piece, soft=piece.soft | self._troubled(k, origin))
        multipliers = None if earlier is None else only_multipliers(earlier.memory or {})
        self._blocks[k] = _Block(regulation, piece, origin, multipliers)

    def soften(self) -> None:
        """From now on, overloads and mismatches are priced rather than forbidden."""
        self.terms = self.terms._replace(hard=False)
        for k, block in self._blocks.items():
            block.piece = replace(
                block.piece, soft=block.piece.soft | self._troubled(k, block.origin)
            )

    def steepen(self, factor: float) -> None:
        """Raise the price of violations, and with it the tolls and the scale of the objective."""
        tiers, self._typical = self.terms.tiers, factor * self._typical
        self.terms = self.terms._replace(tiers=tiers._replace(prices=factor * tiers.prices))
        for block in self._blocks.values():
            block.piece = replace(block.piece, toll=block.piece.toll and factor * block.piece.toll)

    def solve(self, max_iterations: int = 300) -> Outcome | None:
        """The optimum on the present pieces, or the last point. None where that is not finite."""
        setting, terms = self._setting, self.terms
        with setting.phases("block models"):
            head = Model()
            base = BaseCase(head, setting.grid, Guess(self._base, self._typical), terms.base_tiers)
            base.close()
            coupled = {}
            for k, block in self._blocks.items():
                if setting.run.seconds_left <= 0:
                    return None
                seen = block.regulation, block.piece, block.origin, terms.tiers, terms.hard
                coupled[k] = CoupledState(setting.grid, base, setting.events, k, *seen)
            problem = ArrowheadProblem(head, [each.part for each in coupled.values()], self._team)
            kkt = problem.kkt(*self._border(base, problem.shared), _MEMORY_SHARE * usable_memory())
            memories = [self._memory, *(block.memory for block in self._blocks.values())]
            start = problem.start(memories)
            if self._is_afar:
                start, self._is_afar = _inwards(problem.structure, start), False
            mu = _LEAST_MU if terms.hard else self._first_mu(problem, start)

        def observe(iteration: int, objective: float, violation: float) -> None:
            setting.run.report(Progress(f"{len(self)} blocks", self.iterations + iteration))

        # Every bus's residual is priced, so the rows must hold far more closely than `tol`.
        settings = Settings(
            tol=setting.tol,
            feasibility_tol=(0.5 if terms.hard else 0.1) * setting.tol,
            max_iterations=max_iterations,
            deadline=setting.run.deadline,
            restoration=False,
            fallback=False,
            team=self._team,
            observe=observe,
        )
        with setting.phases("block iterations"):
            for boost in (1.0,) if terms.hard else (1.0, _SECOND_TRY):
                solution = solve(problem, kkt, replace(start, mu=boost * mu), settings)
                self.iterations += solution.effort.iterations
                if solution.violation <= setting.allowed or setting.run.seconds_left <= 0:
                    break
        if not (np.isfinite(solution.x).all() and math.isfinite(solution.objective)):
            return None
        with setting.phases("verification"):
            return self._read(base, coupled, problem.split(solution))

    def widen(self) -> bool:
        """Let in the limits that the last solution broke, and the mismatches that would pay."""
        least, is_wanting = float(self.terms.tiers.prices[0]), False
        for k, (coupled, solution, verdict) in self._latest.items():
            block, found = self._blocks[k], verdict.violations
            piece = block.piece
            is_wanting |= not (
                piece.rated[found.element[found.kind == Kind.OVERLOAD]].all()
                and piece.angled[found.element[found.kind == Kind.ANGLE]].all()
            )
            block.piece = self._watching(piece, block.origin.state, verdict)
            if not self.terms.hard:
                prices = coupled.prices(solution)
                is_wanting |= bool((prices > 1.01 * least).any())
                block.piece = replace(block.piece, soft=piece.soft | (prices > 0.5 * least))
        return is_wanting

    def switch(self, *, exploring: bool) -> tuple[bool, bool]:
        """Move the blocks that left their piece, and raise their tolls.

        When `exploring`, those that only press on an edge move too. Returns whether any had left,
        and whether any has moved.
        """
        has_left = has_moved = False
        for k, (coupled, solution, _) in self._latest.items():
            piece = self._blocks[k].piece
            if (toll := piece.toll) is None:
                continue
            trespass = coupled.trespass(solution)
            is_outside = trespass > _TRESPASS
            if exploring or is_outside:
                least = 0.5 * (_FIRST_TOLL * self._price if exploring else toll)
                saturation, drift = coupled.neighbour(solution, least)
                has_left |= is_outside
                has_moved |= (saturation != piece.saturation).any() or (drift != piece.drift).any()
                if trespass > (_TRESPASS if toll < self._price else _FAR_OUTSIDE):
                    toll *= _TOLL_GROWTH
                self._blocks[k].piece = replace(
                    piece, saturation=saturation, drift=drift, toll=toll
                )
        return has_left, bool(has_moved)

    def _first_mu(self, problem: ArrowheadProblem, start: Start) -> float:
        """The barrier must weigh about as much as the penalties that the solve may remove."""
        assert start.segments is not None
        stake = problem.structure.segments.price @ start.segments
        # The method scales the typical price to 100.
        mu = 100 * stake / self._typical / (len(start.x) + len(start.segments))
        return max(float(mu), _LEAST_MU)

    def _read(
        self, base: BaseCase, coupled: dict[int, CoupledState], views: list[Solution]
    ) -> Outcome:
        setting, point = self._setting, base.read(views[0].x)
        is_usable = views[0].status is Status.OPTIMAL or views[0].violation <= setting.allowed
        # A load is there in every state, so its price is the sum of all its multipliers.
        prices = views[0].y.copy()
        outcome = Outcome(Dispatch(point, base, replace(views[0], y=prices)), {}, {}, is_usable)
        self._latest.clear()
        for (k, each), view in zip(coupled.items(), views[1:], strict=True):
            prices[base.ac.p_row] += view.y[each.ac.p_row]
            prices[base.ac.q_row] += view.y[each.ac.q_row]
            state, delta = each.read(view, point)
            verdict = setting.verifier.contingency(
                point, setting.events, k, state, delta, self._rules
            )
            outcome.states[k], outcome.verdicts[k] = WholeState(state, delta), verdict
            if is_usable:
                block, self._latest[k] = self._blocks[k], (each, view, verdict)
                block.regulation = replace(block.regulation, base=point)
                block.origin, block.memory = (
                    self._origin(state, delta, verdict),
                    each.model.remember(view),
                )
        if is_usable:
            self._move_to(Dispatch(point, base, views[0]))
        return outcome

    def _origin(self, state: State, delta: float, verdict: Verdict) -> Origin:
        buses, branches = len(state.vm), len(verdict.loading)
        mismatches = (amounts(verdict, kind, buses) for kind in (Kind.P_MISMATCH, Kind.Q_MISMATCH))
        overload = amounts(verdict, Kind.OVERLOAD, branches)
        return Origin(
            state, delta, next(mismatches), next(mismatches), overload, _PULL * self._price
        )

    @property
    def _price(self) -> float:
        """The scale of a block's multipliers."""
        return min(self._typical, float(self.terms.tiers.prices[0]))

    def _watching(self, piece: Piece, state: State, verdict: Verdict) -> Piece:
        branches, angled = self._setting.network.branches, piece.angled
        if self.terms.angles:
            spread = state.va[branches.from_bus] - state.va[branches.to_bus]
            low, high = branches.angle_min, branches.angle_max
            room = (1 - _MONITORED) * np.minimum(high - low, np.pi) / 2
            angled = angled | (spread < low + room) | (spread > high - room)
        is_loaded = (verdict.loading > _MONITORED) & np.isfinite(branches.emergency_rating)
        return replace(piece, rated=piece.rated | is_loaded, angled=angled)

    def _troubled(self, k: int, origin: Origin) -> Bools:
        """The buses of the event and of its violations, and their neighbours."""
        network, events = self._setting.network, self._setting.events
        f, t = network.branches.from_bus, network.branches.to_bus
        buses: Bools = (origin.p_mismatch != 0) | (origin.q_mismatch != 0)
        buses[network.generators.bus[events.removed[k]]] = True
        touched = (origin.overload > 0) | buses[f] | buses[t]
        touched[events.opened[k]] = True
        buses[f[touched]] = buses[t[touched]] = True
        return buses

    def _border(self, base: BaseCase, shared: Ints) -> tuple[Ints, Ints]:
        """The shared variables along the elimination tree, and the rows that need them.

        With the outputs in the border, one real balance in each island has no variable left.
        """
        network, model = self._setting.network, base.ac.model
        branches, at = network.branches, network.generators.bus
        rank = tree_order(self._setting.grid.order, branches.from_bus, branches.to_bus)
        key = np.zeros(len(model.structure.lower), np.int64)
        key[base.ac.vm], key[base.p], key[base.q] = rank, rank[at], rank[at]
        rows = np.concatenate([base.ac.p_row[network.buses.is_reference], base.linear_rows])
        is_equation = model.structure.row_lower[rows] == model.structure.row_upper[rows]
        return shared[np.argsort(key[shared], kind="stable")], rows[is_equation]


def _inwards(structure: Structure, start: Start) -> Start:
    """An earlier optimum leans on bounds, and the first steps away from it would be tiny."""

    def moved(values: Floats, ends: Floats) -> Floats:
        towards = np.where(np.isfinite(ends), ends / 2 - values, 0.0)
        return values + np.clip(_INWARDS * towards, -_FARTHEST, _FARTHEST)

    assert start.segments is not None
    segments = structure.segments
    with np.errstate(invalid="ignore"):
        x = moved(start.x, structure.lower + structure.upper)
    free = moved(start.segments, np.where(segments.price == 0, segments.width, np.inf))
    return replace(start, x=x, segments=free)
