"""The chain KKT system: periods that meet their neighbours only in a few linear rows.

It serves the purpose of §4.3 of Kardoš, Kourounis and Schenk. Each period t has the same *links*,
rows that hold the period's own variables xₜ and one variable of the period before:

    levelₜ − retainedₜ·levelₜ₋₁ + bᵀ·xₜ      the energy balance of a store
    outputₜ − outputₜ₋₁                      a ramp

A *level* occurs in nothing but its links. An *output* is one of the period's own variables.
With the periods' own unknowns eliminated by bordered factorisations (71), each period leaves

    Cₜ = −Bₜ·Aₜ⁻¹·Bₜᵀ

on its link rows, where Aₜ is its KKT matrix and Bₜ its part of those rows. An output's next row
sees the same Bₜ but for its sign, so Cₜ gives that too and the border holds each link once. What
remains is block tridiagonal in the links and levels, and is factored in 4×4 blocks like a grid. A
level shares a block with its row, for both of their diagonals vanish while the store is idle and
neither can be a pivot alone.

Time and memory are linear in the periods. Each member of a communicator factors its own periods,
and the leader the chain.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.linalg.block_ldl import SINGULAR
from gridward.linalg.condensed import EMPTY, BorderedLdl, CondensedLdl, Layout, LdlFactors
from gridward.linalg.schur_sum import SchurSum
from gridward.nlp.block_factors import BlockFactors
from gridward.nlp.model import in_lanes
from gridward.nlp.pattern import Inertia, SparsityPattern
from gridward.nlp.problem import CommonVariables
from gridward.parallel.communicator import Communicator
from gridward.parallel.team import Team


class ChainLinks(NamedTuple):
    """The linking rows of one member's periods: those of the levels, then those of the outputs."""

    unknowns: Ints  # (periods, links + levels): the rows, and then the levels
    retained: Floats  # (periods, levels): the share of the level before that a period keeps
    place: Ints  # of each link in a period's part of a border


def border_width(links: int) -> int:
    """The width of one period's part of a border: whole fours, so that no block serves two."""
    return -(-links // 4) * 4


class ChainKkt:
    """A `KktSystem` for a chain. Block i of `factors` holds `periods[i]` consecutive periods."""

    def __init__(
        self,
        pattern: SparsityPattern,
        factors: BlockFactors,
        periods: Sequence[int],
        links: ChainLinks,
        common: CommonVariables,
        communicator: Communicator,
    ) -> None:
        self.pattern, self.factors, self._communicator = pattern, factors, communicator
        self._links, self._common = links, common
        count, width = len(links.unknowns), border_width(len(links.place))
        ends = np.cumsum(periods).tolist()
        runs = [slice(end - size, end) for size, end in zip(periods, ends, strict=True)]
        self._border = np.zeros((count, width))
        self._borders = [self._border[run].reshape(-1) for run in runs]

        high, low = (links.place[side] for side in np.tril_indices(len(links.place)))
        self._schur = np.empty((count, len(high)))
        self._schurs = [self._schur[run] for run in runs]
        self._sums: dict[int, tuple[SchurSum, Ints]] = {}
        for size in set(periods) if width else ():
            first = width * np.arange(size)[:, None]
            entry = (first + np.minimum(high, low)) * size * width + first + np.maximum(high, low)
            self._sums[size] = SchurSum(size * width // 4), entry

        retained = communicator.exchange(links.retained)
        start = sum(map(len, retained[: communicator.member]))
        self._own = slice(start, start + count)
        is_leader = communicator.member == 0 and width > 0
        self._chain = (
            _ChainSchurComplement(np.concatenate(retained), len(links.place)) if is_leader else None
        )

    def use_workers(self, workers: int) -> None:
        """Let so many threads factor a wide chain, while the other members wait for the leader."""
        if self._chain is not None and workers > 1:
            self._chain.ldl.share_among(Team(workers))

    def factor(self, entries: Floats, diagonal: Floats) -> Inertia:
        with np.errstate(all="ignore"):  # a factorisation reports what is not finite
            negatives = self.factors.factor(entries, diagonal, self._collect)
            parts = self._communicator.exchange(
                (self._schur, diagonal[self._links.unknowns], negatives)
            )
            schurs, diagonals, counts = zip(*parts, strict=True)
            if self._chain is not None and SINGULAR not in counts:
                last = self._chain.factor(np.concatenate(schurs), np.concatenate(diagonals))
                negatives = SINGULAR if last == SINGULAR else negatives + last
        return self.pattern.inertia_of(negatives, self._communicator)

    def _collect(self, i: int, ldl: BorderedLdl, factors: LdlFactors) -> None:
        if self._sums:
            total, entry = self._sums[len(self._schurs[i])]
            total.clear()
            total.add(ldl.border_pattern, factors)
            total.flush()
            total.matrix.take(entry, out=self._schurs[i], mode="clip")

    def solve(self, rhs: Floats, out: Floats) -> None:
        communicator, factors, (unknowns, _, place) = self._communicator, self.factors, self._links
        self._border.fill(0.0)
        for i, border in enumerate(self._borders):
            factors.forward(i, rhs, border)
        if len(place):
            parts = zip(
                *communicator.exchange((rhs[unknowns], self._border[:, place])), strict=True
            )
            whole = None if self._chain is None else self._chain.solve(*map(np.concatenate, parts))
            solution, net_multipliers = communicator.from_leader(whole)
            out[unknowns], self._border[:, place] = solution[self._own], net_multipliers[self._own]
        # The blocks that came last are still in the cache.
        for i in reversed(range(len(factors))):
            factors.backward(i, self._borders[i], out)
        if self._common.size:
            out[self._common.variables] = self._common.from_owners(communicator, out)


class _ChainSchurComplement:
    """The Schur complement on the links and levels of all periods.

    Levels that the first period retains are the last period's, which closes a ring.
    """

    def __init__(self, retained: Floats, links: int) -> None:
        periods, self._levels = retained.shape
        levels, width = self._levels, links + self._levels
        number = np.arange(periods * width, dtype=np.uint32).reshape(periods, width)
        high, low = np.tril_indices(links)
        packed = np.empty((links, links), np.int64)
        packed[high, low] = packed[low, high] = np.arange(len(high))
        self._of_outputs, self._across = np.flatnonzero(low >= levels), packed[levels:].ravel()
        later, earlier = np.divmod(np.arange(levels * links, links * links), links)

        is_kept = retained != 0
        before = np.roll(number[:, links:], 1, axis=0)
        rows = number[:, high], number[1:, later], number[:, :levels], number[:, :levels][is_kept]
        columns = number[:, low], number[:-1, earlier], number[:, links:], before[is_kept]
        self._entries = np.ones(sum(part.size for part in rows))
        own, across, _, kept = np.split(self._entries, np.cumsum([part.size for part in rows[:3]]))
        kept[:] = -retained[is_kept]
        self._own, self._next = own.reshape(rows[0].shape), across.reshape(rows[1].shape)

        stores = np.column_stack([np.arange(levels), np.arange(links, width)]).ravel()
        lanes = np.concatenate([in_lanes(np.arange(levels, links), 4), in_lanes(stores, 4)])
        blocks = np.where(lanes == EMPTY, EMPTY, lanes + width * np.arange(periods)[:, None, None])
        self.ldl = CondensedLdl(
            np.concatenate(rows, axis=None),
            np.concatenate(columns, axis=None),
            Layout(np.empty(0, np.int64), blocks.reshape(-1, 4)),
        )

    def factor(self, schur: Floats, diagonal: Floats) -> int:
        """`schur` has the lower triangle of each period's C, row by row."""
        self._own[:] = schur
        self._own[1:, self._of_outputs] += schur[:-1, self._of_outputs]
        np.negative(schur[:-1].take(self._across, axis=1), out=self._next)
        return self.ldl.factor(self._entries, diagonal.ravel())

    def solve(self, rhs: Floats, condensed: Floats) -> tuple[Floats, Floats]:
        """The solution, and each link's multiplier less that of the next period's ramp.

        The second is what multiplies Bₜᵀ in a period's own equations.
        """
        links = condensed.shape[1]
        outputs, solution = slice(self._levels, links), np.empty(rhs.shape)
        rhs[:, :links] += condensed
        rhs[1:, outputs] -= condensed[:-1, outputs]
        self.ldl.solve(rhs.reshape(-1), solution.reshape(-1))
        net_multipliers = solution[:, :links].copy()
        net_multipliers[:-1, outputs] -= solution[1:, outputs]
        return solution, net_multipliers
