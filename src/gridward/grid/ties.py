"""Branches with no impedance, or next to none, as closed switches.

Such a branch, a *tie*, keeps its two buses, so that it still has a flow, a rating and an outage.
It gets a small reactance x, as a compromise: a flow S across it moves a voltage by x·S where a
switch would not, but the equations lose digits in proportion to 1/x.
"""

from dataclasses import replace

import numpy as np

from gridward.grid.draft import Draft
from gridward.grid.findings import Caveat, Findings
from gridward.grid.network import TIE_REACTANCE

# The base on which a tie has `TIE_REACTANCE`.
_USUAL_BASE_MVA = 100.0
# Per unit. Across less, the rounding of two voltages makes a mismatch that the verifier refuses.
_LEAST_REACTANCE = 1e-9


def tie_reactance(base_mva: float) -> float:
    """A tie's reactance, per unit on this base. It is the same in ohms on any base."""
    return max(TIE_REACTANCE * (base_mva / _USUAL_BASE_MVA), _LEAST_REACTANCE)


def with_ties(draft: Draft, findings: Findings) -> Draft:
    """`draft` with its ties at `tie_reactance`, and a warning about them.

    A tie has less than half of that impedance. The equations do as well with the rest as they
    would with a tie, so those stay as the case has them.
    """
    branches, reactance = draft.branches, tie_reactance(draft.base_mva)
    is_tiny = np.abs(branches.impedance) < reactance / 2
    if not is_tiny.any():
        return draft
    text = f"without impedance, and given a reactance of {reactance:g} pu"
    findings.caveats.append(
        Caveat(
            "branches",
            np.flatnonzero(is_tiny),
            f"{{count}}: {text}: row {{names}}.",
            ("impedance",),
        )
    )
    impedance = np.where(is_tiny, 1j * reactance, branches.impedance)
    # Units at the two ends share one voltage set point, unless there is a tap between them.
    is_tie = is_tiny & (branches.tap == 1)
    if draft.is_tie is not None:
        is_tie |= draft.is_tie
    return replace(draft, branches=replace(branches, impedance=impedance), is_tie=is_tie)
