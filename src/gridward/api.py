"""The public functions. Each checks its arguments, loads the case, runs a study and saves it.

Imports stand inside the functions, so that each pays only for what it uses, and pays before the
clock of `solve_s` starts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Literal, get_args

from gridward.arguments import (
    Location,
    checked_choice,
    checked_file_or_items,
    checked_output,
    checked_path,
    checked_ramp,
    checked_run,
    checked_tolerance,
)
from gridward.errors import InputError
from gridward.studies.run import Progress, Run

if TYPE_CHECKING:
    from gridward.grid.events import Response
    from gridward.grid.network import Contingency, Network
    from gridward.grid.user_controls import Control
    from gridward.grid.user_limits import Limit, LimitTerm, Unit
    from gridward.results.types import (
        AnyStudy,
        InfoResult,
        N1Result,
        OpfResult,
        PfResult,
        ScopfResult,
        StudyResult,
        VerifyResult,
    )

Method = Literal["auto", "surrogate", "schur"]

POWER_FLOW_TOL = 1e-8
OPTIMISATION_TOL = 1e-6
_GO_FILES = ("solution1.txt", "solution2.txt")


def load(case: Location) -> Network:
    """Read a MATPOWER or PSS/E file, a folder with one case, `pglib:NAME` or `example`."""
    from gridward.formats import cases

    if not isinstance(case, str | PathLike):
        raise InputError(f"a case is a path or a name, not {type(case).__name__}")
    return cases.load(case)


def with_loads(
    case: Network | Location,
    *,
    scale: float = 1.0,
    mw: Mapping[int, float] | None = None,
    mvar: Mapping[int, float] | None = None,
) -> Network:
    """A copy of the case with every load scaled, and then these loads set, by bus number."""
    from gridward.grid import changes

    return changes.with_loads(
        _network(case), scale, {} if mw is None else mw, {} if mvar is None else mvar
    )


def with_costs(case: Network | Location, costs: Mapping[Unit, Sequence[float]]) -> Network:
    """A copy of the case in which some units cost c0 + c1·MW + c2·MW² + … $/h.

    `costs` maps `(bus, id)`, or a bus for each of its units, to `(c0, c1, c2, …)`.
    """
    from gridward.grid import changes

    return changes.with_costs(_network(case), costs)


def info(case: Network | Location) -> InfoResult:
    """What was read, assumed and left out."""
    from gridward.studies.info import describe_case

    return describe_case(_network(case))


def pf(
    case: Network | Location,
    *,
    tol: float = POWER_FLOW_TOL,
    no_q_limits: bool = False,
    out: Location | None = None,
    workers: int | None = None,
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> PfResult:
    """AC power flow at the case's set points."""
    run = checked_run(workers, time_limit, progress)
    from gridward.results.types import PfResult
    from gridward.studies.pf import run_pf

    tol, folder = checked_tolerance(tol), checked_output(out, PfResult)
    network = _network(case)
    return _solve(lambda: run_pf(network, run, tol=tol, q_limits=not no_q_limits), folder)


def n1(
    case: Network | Location,
    *,
    contingencies: Location | None = None,
    outages: Iterable[int] | None = None,
    response: Response = "droop",
    ramp: float | None = None,
    from_: StudyResult | Location | None = None,
    tol: float = POWER_FLOW_TOL,
    no_q_limits: bool = False,
    out: Location | None = None,
    workers: int | None = None,
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> N1Result:
    """The AC state after each contingency, worst first.

    The base case is the case's own power flow, or the dispatch of the result `from_`.
    """
    run = checked_run(workers, time_limit, progress)
    from gridward.grid.events import Response
    from gridward.results.additions import CONTROLS, control_table, stored_controls
    from gridward.results.build import allowed_violation
    from gridward.results.point import read_point
    from gridward.results.types import N1Result, OpfResult, tables_of, with_table
    from gridward.studies.n1 import run_n1

    checked_choice("response", response, get_args(Response))
    share = checked_ramp(ramp, response)
    tol, folder = checked_tolerance(tol), checked_output(out, N1Result)
    earlier = _earlier(from_)
    if isinstance(earlier, OpfResult) and earlier.dc:
        raise InputError("the result to start from is a DC OPF, which has no AC voltages")
    if folder and isinstance(from_, str | PathLike) and folder.resolve() == Path(from_).resolve():
        raise InputError("the output would replace the result to start from; choose another folder")
    network = _network(case)
    base, moved = None, None
    if earlier is not None:
        base = read_point(network, tables_of(earlier))
        moved = stored_controls(network, tables_of(earlier), allowed_violation(earlier.tol))
        network = moved.applied(network)
    chosen, warnings = _select(network, contingencies, outages)

    def study() -> N1Result:
        result = run_n1(
            network,
            chosen,
            run,
            base=base,
            response=response,
            tol=tol,
            q_limits=not no_q_limits,
            ramp=share,
        )
        if moved:
            result = with_table(result, CONTROLS, control_table(network, moved))
        return replace(result, from_saved=base is not None)

    return _solve(study, folder, warnings)


def opf(
    case: Network | Location,
    *,
    dc: bool = False,
    limits: Location | Iterable[Limit] | None = None,
    controls: Location | Iterable[Control] | None = None,
    taps: tuple[float, float] | None = None,
    shifts: tuple[float, float] | None = None,
    from_: StudyResult | Location | None = None,
    tol: float = OPTIMISATION_TOL,
    out: Location | None = None,
    workers: int | None = None,
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> OpfResult:
    """Optimal power flow with hard limits, and its prices.

    `taps` and `shifts` are ranges, the second in degrees, for all transformers and all phase
    shifters. Starting `from_` an earlier result saves work after loads or costs have changed.
    """
    run = checked_run(workers, time_limit, progress)
    from gridward.formats.limits_and_controls import read_controls
    from gridward.grid.user_controls import choose_controls
    from gridward.results.types import OpfResult
    from gridward.studies.opf import run_opf

    tol, folder = checked_tolerance(tol), checked_output(out, OpfResult)
    if dc and any(given is not None for given in (controls, taps, shifts)):
        raise InputError("the DC model has no controls; leave out dc, or controls, taps and shifts")
    earlier = _earlier(from_)
    network, terms = _limited(_priced(_network(case)), limits)
    if faults := [
        t.fault("has a q, which the DC model lacks") for t in terms if dc and t.term == "q"
    ]:
        raise InputError(faults)
    listed = read_controls(checked_file_or_items("controls", controls))
    movable, warnings = choose_controls(network, listed, taps, shifts)
    return _solve(
        lambda: run_opf(network, run, tol=tol, dc=bool(dc), controls=movable, earlier=earlier),
        folder,
        warnings,
        terms,
    )


def scopf(
    case: Network | Location,
    *,
    contingencies: Location | None = None,
    outages: Iterable[int] | None = None,
    response: Response = "droop",
    ramp: float | None = None,
    method: Method = "auto",
    limits: Location | Iterable[Limit] | None = None,
    hard: bool = False,
    tol: float = OPTIMISATION_TOL,
    out: Location | None = None,
    go_solution: bool = False,
    workers: int | None = None,
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> ScopfResult:
    """The cheapest AC dispatch that survives the contingencies.

    At the time limit, or on Ctrl-C, it returns the best verified point so far.
    """
    run = checked_run(workers, time_limit, progress)
    from gridward.grid.events import Response
    from gridward.results.build import has_point
    from gridward.results.types import ScopfResult
    from gridward.studies.scopf.study import run_scopf

    checked_choice("response", response, get_args(Response))
    checked_choice("method", method, get_args(Method))
    share = checked_ramp(ramp, response)
    if method == "surrogate" and (hard or response == "corrective"):
        lacking = "hard limits" if hard else "the corrective response"
        raise InputError(f"the surrogate method cannot handle {lacking}; use auto or schur")
    if go_solution and response == "corrective":
        raise InputError("a GO solution cannot express the corrective response")
    if go_solution and out is None:
        raise InputError("a GO solution needs an output folder (--out)")
    tol = checked_tolerance(tol)
    folder = checked_output(out, ScopfResult, *(_GO_FILES if go_solution else ()))
    network, terms = _limited(_priced(_network(case)), limits)
    chosen, warnings = _select(network, contingencies, outages)
    result = _solve(
        lambda: run_scopf(
            network,
            chosen,
            run,
            method=method,
            response=response,
            tol=tol,
            hard=bool(hard),
            ramp=share,
        ),
        folder,
        warnings,
        terms,
    )
    # The large files come in a second save, so that interrupting them does not lose the result.
    if go_solution and folder is not None and has_point(result):
        _save_with_go_solution(network, result, folder, replace(run, deadline=math.inf))
    return result


def verify(
    case: Network | Location,
    result: StudyResult | Location,
    *,
    workers: int | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> VerifyResult:
    """Recompute a result, or the one saved in a folder, from the physics of the case."""
    run = checked_run(workers, None, progress)
    from threadpoolctl import threadpool_limits

    from gridward.studies.audit import audit

    stored, network = _result(result), _network(case)
    with threadpool_limits(1):
        return audit(network, stored, run)


def read_result(folder: Location) -> PfResult | OpfResult | N1Result | ScopfResult:
    """Open a saved result. The case is not needed."""
    from gridward.results import reading

    return reading.read_result(checked_path("a result's folder", folder))


def _solve(
    study: Callable[[], AnyStudy],
    folder: Path | None,
    warnings: Iterable[str] = (),
    limits: Sequence[LimitTerm] = (),
) -> AnyStudy:
    """The one place where `solve_s` is measured."""
    from threadpoolctl import threadpool_limits

    from gridward import clock
    from gridward.results.additions import LIMITS, limit_table
    from gridward.results.types import with_table

    # Studies use their workers themselves; threads of BLAS would come on top of those.
    with threadpool_limits(1):
        start = clock.now()
        result = study()
        solve_s = clock.now() - start
    result = replace(result, solve_s=solve_s, warnings=(*result.warnings, *warnings))
    if limits:
        result = with_table(result, LIMITS, limit_table(limits))
    if folder is not None:
        result.save(folder)
    return result


def _save_with_go_solution(network: Network, result: ScopfResult, folder: Path, run: Run) -> None:
    from gridward.formats.go_solution import write_go_solution
    from gridward.results.types import save
    from gridward.studies.replay import Replay

    replay = Replay(network, result)
    states = replay.states(run)
    save(result, folder, lambda draft: write_go_solution(draft, network, replay.base, states))


def _network(case: Network | Location) -> Network:
    from gridward.grid.network import Network

    return case if isinstance(case, Network) else load(case)


def _priced(network: Network) -> Network:
    if network.generators.p_cost is None:
        raise InputError(f"{network.name} has no generator costs, so there is nothing to minimise")
    return network


def _limited(
    network: Network, limits: Location | Iterable[Limit] | None
) -> tuple[Network, list[LimitTerm]]:
    from gridward.formats.limits_and_controls import read_limits
    from gridward.grid.user_limits import with_limits

    terms = read_limits(checked_file_or_items("limits", limits), network)
    return with_limits(network, terms), terms


def _earlier(from_: StudyResult | Location | None) -> StudyResult | None:
    from gridward.results.build import has_point

    earlier = None if from_ is None else _result(from_)
    if earlier is not None and not has_point(earlier):
        raise InputError(f"the result to start from has no dispatch: it is {earlier.status}")
    return earlier


def _result(result: StudyResult | Location) -> StudyResult:
    from gridward.results.types import StudyResult

    return result if isinstance(result, StudyResult) else read_result(result)


def _select(
    network: Network, contingencies: Location | None, outages: Iterable[int] | None
) -> tuple[list[Contingency], list[str]]:
    from gridward.formats.contingencies import select_contingencies

    if contingencies is not None:
        checked_path("contingencies", contingencies)
    rows = None
    if outages is not None:
        rows = list(outages) if isinstance(outages, Iterable) else []
        if not rows or not all(isinstance(row, Integral) for row in rows):
            raise InputError(f"outages must list rows of the branch table, not {outages!r}")
    chosen, warnings = select_contingencies(network, contingencies, rows)
    return list(chosen), list(warnings)
