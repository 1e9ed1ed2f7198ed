"""MATPOWER's `gen` and `dcline` tables as generators, and the limits that tie their outputs."""

import numpy as np

from gridward.arrays import Bools, Floats, Texts
from gridward.formats.matpower.tables import MatpowerTable
from gridward.grid.draft import participation_by_size
from gridward.grid.findings import Caveat, Findings
from gridward.grid.network import DcLines, Generators, LinearLimit
from gridward.grid.rows import earlier_equals
from gridward.grid.wording import counted, listing


class MatpowerGenerators:
    """The `gen` and `dcline` tables as one table of generators.

    The units in file order, then the from ends of the DC lines, then their to ends.
    """

    def __init__(
        self, gen: MatpowerTable, dc: MatpowerTable, base_mva: float, *, has_loads: bool
    ) -> None:
        self._gen, self._dc, self._base = gen, dc, base_mva
        self._running = gen["GEN_STATUS"] > 0
        self._ids = (earlier_equals(gen["GEN_BUS"]) + 1).astype("U12")
        self._consumes = (gen["PMIN"] < 0) & (gen["PMAX"] == 0) & has_loads
        # One reactive limit must be zero, since the other one sets the power factor.
        self._is_load = self._consumes & ((gen["QMIN"] == 0) | (gen["QMAX"] == 0))
        self.uses_apf = bool((gen["APF"][self._running] > 0).any())

    @property
    def on(self) -> Bools:
        return np.concatenate([self._running, np.tile(self._dc["BR_STATUS"] > 0, 2)])

    @property
    def stored_p(self) -> Floats:
        dc = self._dc
        received = dc["PF"] * (1 - dc["LOSS1"]) - dc["LOSS0"]
        return np.concatenate([self._gen["PG"], -dc["PF"], received]) / self._base

    @property
    def stored_q(self) -> Floats:
        return self._joined("QG", "QF", "QT") / self._base

    def _joined(self, unit: str, from_end: str, to_end: str) -> Floats:
        return np.concatenate([self._gen[unit], self._dc[from_end], self._dc[to_end]])

    def generators(self) -> Generators:
        gen, dc, base = self._gen, self._dc, self._base
        dc_rows = np.arange(1, len(dc) + 1)
        dc_ids: Texts = np.array([f"dc{row}{end}" for end in "ft" for row in dc_rows], str)
        # A DC line's limit applies where the power enters it: a negative one at the to end.
        low, high = dc["PMIN"], dc["PMAX"]
        p_min = [gen["PMIN"], np.where(high >= 0, -high, -np.inf), np.where(low < 0, low, -np.inf)]
        p_max = [gen["PMAX"], np.where(low >= 0, -low, np.inf), np.where(high < 0, high, np.inf)]
        share = gen["APF"].clip(0) if self.uses_apf else participation_by_size(gen["PMAX"] / base)
        return Generators(
            row=np.concatenate([np.arange(1, len(gen) + 1), dc_rows, dc_rows]),
            id=np.concatenate([self._ids, dc_ids]),
            bus=self._joined("GEN_BUS", "F_BUS", "T_BUS").astype(np.int64),
            p_min=np.concatenate(p_min) / base,
            p_max=np.concatenate(p_max) / base,
            q_min=self._joined("QMIN", "QMINF", "QMINT") / base,
            q_max=self._joined("QMAX", "QMAXF", "QMAXT") / base,
            vm_set=self._joined("VG", "VF", "VT"),
            regulates=np.concatenate([~self._is_load, np.ones(2 * len(dc), bool)]),
            participation=np.concatenate([share * ~self._is_load, np.zeros(2 * len(dc))]),
            p_cost=None,
            ramp=np.concatenate([gen["RAMP_10"] / base, np.zeros(2 * len(dc))]),
            hourly_ramp=np.concatenate([self._hourly_ramp_mw / base, np.zeros(2 * len(dc))]),
        )

    @property
    def _hourly_ramp_mw(self) -> Floats:
        in_ten, in_thirty = self._gen["RAMP_10"], self._gen["RAMP_30"]
        return np.where(in_thirty > 0, 2 * in_thirty, 6 * in_ten)

    def dc_lines(self) -> DcLines:
        dc = self._dc
        from_end = len(self._gen) + np.arange(len(dc))
        return DcLines(from_end, from_end + len(dc), dc["LOSS0"] / self._base, dc["LOSS1"])

    def linear_limits(self, findings: Findings) -> tuple[LinearLimit, ...]:
        """The losses of DC lines, the power factors of loads, and the capability curves."""
        return (*self._losses(findings), *self._power_factors(findings), *self._curves(findings))

    def note_unused_values(self, findings: Findings) -> None:
        """Warn of values in the `gen` table that would change a study, and are not used."""
        gen = self._gen
        text = "{count}: APF is negative, and read as 0: {names}."
        negative = np.flatnonzero(gen["APF"] < 0)
        findings.caveats.append(Caveat("generators", negative, text, ("participation",)))
        only_agc = (gen["RAMP_AGC"] > 0) & (gen["RAMP_10"] == 0) & (gen["RAMP_30"] == 0)
        text = "{count}: RAMP_AGC is not used, and there is no RAMP_10 or RAMP_30: {names}."
        findings.caveats.append(Caveat("generators", np.flatnonzero(only_agc), text, ("ramp",)))

    def _name(self, i: int) -> str:
        return f"unit {self._ids[i]} at bus {self._gen['GEN_BUS'][i]:.0f}"

    def _losses(self, findings: Findings) -> list[LinearLimit]:
        dc, lines = self._dc, self.dc_lines()
        findings.refuse(
            dc.origin,
            (dc["BR_STATUS"] > 0) & (dc["PMIN"] > dc["PMAX"]),
            lambda i: f"DC line {i + 1} has PMIN {dc['PMIN'][i]:g} above PMAX {dc['PMAX'][i]:g}",
        )
        may_reverse = (dc["PMIN"] < 0) | (dc["PF"] < 0)
        if len(rows := np.flatnonzero((dc["BR_STATUS"] > 0) & may_reverse & (dc["LOSS1"] != 0))):
            findings.warnings.append(
                f"{counted(len(rows), 'DC line')} with losses may run backwards: row "
                f"{listing(rows + 1)}. As in MATPOWER the loss is LOSS0 + LOSS1·PF, so backwards "
                "such a line gains power. For a loss either way, give two lines with PMIN = 0."
            )
        return [
            LinearLimit(
                f"losses of DC line {i + 1}",
                -loss,
                -loss,
                p={lines.from_end[i]: 1 - lines.relative_loss[i], lines.to_end[i]: 1.0},
                is_physical=True,
            )
            for i, loss in enumerate(lines.fixed_loss.tolist())
        ]

    def _power_factors(self, findings: Findings) -> list[LinearLimit]:
        gen = self._gen
        unsure = np.flatnonzero(self._consumes & ~self._is_load)
        text = (
            "{count}: read as ordinary generators, since a dispatchable load needs one reactive "
            "limit of zero: {names}."
        )
        findings.caveats.append(Caveat("generators", unsure, text, ("p_min", "p_max")))
        q_limit = np.where(gen["QMIN"] == 0, gen["QMAX"], gen["QMIN"])
        tied = self._is_load & (q_limit != 0)
        finite = np.isfinite(q_limit) & np.isfinite(gen["PMIN"])
        findings.refuse(
            gen.origin,
            self._running & tied & ~finite,
            lambda i: f"{self._name(i)} is a dispatchable load, so its limits must be finite",
        )
        return [
            LinearLimit(
                f"power factor of {self._name(i)}",
                0.0,
                0.0,
                p={i: -q_limit[i] / gen["PMIN"][i]},
                q={i: 1.0},
                is_physical=True,
            )
            for i in np.flatnonzero(tied & finite).tolist()
        ]

    def _curves(self, findings: Findings) -> list[LinearLimit]:
        """The sloped edges of capability curves, where they cut into the unit's box."""
        gen = self._gen
        given = (gen["PC1"] != 0) | (gen["PC2"] != 0)
        ordered = gen["PC1"] < gen["PC2"]
        findings.refuse(
            gen.origin,
            self._running & given & ~ordered,
            lambda i: f"the capability curve of {self._name(i)} needs PC1 below PC2",
        )
        limits = []
        for side, sign, edge in (("MAX", 1, "upper"), ("MIN", -1, "lower")):
            q1, q2 = gen[f"QC1{side}"], gen[f"QC2{side}"]
            for i in np.flatnonzero(given & ordered & (q1 != q2)).tolist():
                slope = (q2[i] - q1[i]) / (gen["PC2"][i] - gen["PC1"][i])
                offset = float(q1[i] - slope * gen["PC1"][i])
                at_ends = offset + slope * np.array([gen["PMIN"][i], gen["PMAX"][i]])
                if (sign * at_ends < sign * gen[f"Q{side}"][i]).any():
                    bounds = sorted([offset / self._base, -sign * np.inf])
                    name = f"{edge} capability curve of {self._name(i)}"
                    limits.append(LinearLimit(name, bounds[0], bounds[1], {i: -slope}, {i: 1.0}))
        return limits
