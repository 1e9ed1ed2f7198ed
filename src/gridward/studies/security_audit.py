"""What the audits of studies with contingencies share: the comparison of their outages."""

import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from gridward.grid.network import Network
from gridward.grid.penalty import PenaltySchedule
from gridward.results import compare
from gridward.results.table import Column, Table
from gridward.results.types import (
    AnySecurity,
    outcome_counts,
    tables_of,
)
from gridward.studies.ac_audit import AcAudit, Recomputed
from gridward.studies.post_contingency_tables import (
    OTHERS_ROUNDED_TO,
    ROUNDED_TO,
    missing_rows,
    stored_post_contingency_tables,
)
from gridward.studies.security import network_under


class SecurityAudit(AcAudit[AnySecurity]):
    """The check of a base case and of what the result says of each contingency."""

    @abstractmethod
    def own_counts(self, outages: Table) -> dict[str, int]:
        """The study's own figures that follow from the stored table of outages, by name."""

    def as_solved(self, network: Network) -> Network:
        return super().as_solved(network_under(network, self.stored))

    def contingency_count(self) -> int:
        return self.stored.contingencies

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        count, own = self.stored.contingencies, self.network.contingencies
        if own is not None and count != len(own):
            yield f"the result has {count} contingencies; the case's own list has {len(own)}"

    def table_differences(self, recomputed: Recomputed[AnySecurity]) -> Iterator[str]:
        stored, fresh = self.stored, tables_of(recomputed.result)
        for name, shown, found in (
            ("contingencies", stored.contingencies, recomputed.result.contingencies),
            ("islanding", stored.islanding, recomputed.result.islanding),
        ):
            yield from compare.figure_difference(name, shown, found, 0)
        wanted = "outcome", "violations", "lost_load_mw"
        outages = self.require_columns("outages", fresh["outages"], *wanted)
        violations = self.require_columns("violations", fresh["violations"], "contingency")
        # The result claims nothing of the outages that a time limit left out.
        skipped = outages["contingency"][outages["outcome"] == "not run"]
        if len(skipped) and stored.status == "solved":
            yield f"result.json: the status is solved, but {skipped[0]} was not run"
        yield from self._outage_differences(
            _without(skipped, outages), _without(skipped, fresh["outages"]), recomputed
        )
        yield from compare.count_differences(outages, violations)
        self.compared["outages"].add("violations")
        if "actions" in self.tables:
            actions = _without(skipped, fresh["actions"])
            self.compared["actions"] = set(actions.columns)
            yield from compare.action_differences(self.tables["actions"], actions)
        for name, table in (stored_post_contingency_tables(stored) or {}).items():
            if name in fresh:
                yield from self.compare_table(
                    name, table, fresh[name], ROUNDED_TO, OTHERS_ROUNDED_TO
                )
        yield from missing_rows(self.network, stored)
        for name, count in (outcome_counts(outages, True) | self.own_counts(outages)).items():
            yield from compare.figure_difference(name, getattr(stored, name), count, 0)
        yield from self.violation_differences(_without(skipped, fresh["violations"]))

    def penalty_noise(self) -> float:
        """How far an outage's penalty moves when its state moves within the tolerance."""
        return PenaltySchedule.of(self.network, 0).prices[-1] * self.tolerance

    def _outage_differences(
        self, shown: Table, fresh: Table, recomputed: Recomputed[AnySecurity]
    ) -> Iterator[str]:
        # An amount at the tolerance may or may not count as a violation. So the counts and the
        # word "violated" are left out here, and are held to the stored table of violations.
        allowed = {"violations": math.inf, "binds": math.inf, **recomputed.outage_columns}
        allowed |= {name: self.noise for name in fresh.columns if name.endswith("_pu")}
        yield from self.compare_table(
            "outages",
            _without_verdict(shown),
            _without_verdict(fresh),
            allowed,
            self.noise * self.network.base_mva,
        )


def count_of(outages: Table, *outcomes: str) -> int:
    """How many rows of a table of outages have one of these outcomes."""
    return int(np.count_nonzero(np.isin(outages["outcome"], outcomes)))


def _without_verdict(outages: Table) -> Table:
    has_state = np.isin(outages["outcome"], ("secure", "violated"))
    return outages.with_columns(
        {"outcome": np.where(has_state, "secure or violated", outages["outcome"])}
    )


def _without(labels: Column, table: Table) -> Table:
    dropped = set(labels.tolist())
    kept = np.array([label not in dropped for label in table["contingency"].tolist()], bool)
    return Table(table.keys, {name: column[kept] for name, column in table.columns.items()})
