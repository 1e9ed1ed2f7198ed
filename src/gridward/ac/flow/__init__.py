"""AC power flow: of the base case, and after each contingency.

Where to start reading:

    solver          `OutageSolver`, which the studies call: post-contingency states and their repair
    base_case       `solve_base_case`; with `remote` (remote voltage control) and `slacks`
    pattern         `FlowPattern`: the ordering and admittances, built once for each network
    state_jacobian  the Jacobian at a given state, for the adjoint method and remote control

The Python that drives the kernels:

    batch_solver    one base point in the kernels' layout, and Newton's method on a batch
    predictor       starting points for that batch, from one factorisation of the base Jacobian
    continuation    the last resort: applying a contingency by degrees
    batch           the results, and their translation to and from compressed states

The kernels, which share the records of `layout`:

    newton          the loop, which calls the next six
    equations       power balances and the step;  jacobian   their derivatives
    workspace       applying a contingency;       balance    the droop signal δ
    switching       PV/PQ switching;              shunts     switched shunts in the repair
    lanes           the predictor's chord method, with `low_rank` and the `lane_` modules
"""

from gridward.ac.flow.base_case import BaseFlow, solve_base_case
from gridward.ac.flow.batch import Excursions, FlowStatus, StateBatch
from gridward.ac.flow.pattern import FlowPattern
from gridward.ac.flow.solver import OutageSolver

__all__ = [
    "BaseFlow",
    "Excursions",
    "FlowPattern",
    "FlowStatus",
    "OutageSolver",
    "StateBatch",
    "solve_base_case",
]
