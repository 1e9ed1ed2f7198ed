"""Builds, solves and verifies an optimal power flow."""

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.first_guess import first_guess
from gridward.ac.model.state import Grid
from gridward.clock import Phases
from gridward.grid.network import Network
from gridward.nlp.method import solve
from gridward.nlp.model import Model
from gridward.nlp.problem import Status
from gridward.nlp.settings import Settings
from gridward.results import build
from gridward.results.types import OpfResult
from gridward.studies.pf import base_status
from gridward.studies.run import Run
from gridward.verify import Verifier


def run_opf(network: Network, run: Run, *, tol: float) -> OpfResult:
    phases = Phases()
    with phases("model"):
        model = Model()
        base = BaseCase(model, Grid.of(network), first_guess(network))
        base.close()
        kkt = model.kkt()
    with phases("interior point"):
        settings = Settings(tol=tol, feasibility_tol=tol, deadline=run.deadline)
        solution = solve(model, kkt, model.start(), settings)
    with phases("verification"):
        state = base.read(solution.x)
        verdict = Verifier(network).base(state, hard=True)
    status, warnings = base_status(network, None, True, run)
    return build.opf_result(
        network,
        state,
        verdict,
        status=status if solution.status is Status.OPTIMAL else "failed",
        tol=tol,
        iterations=solution.effort.iterations,
        timings=phases.seconds,
        warnings=warnings,
    )
