"""`verify`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from gridward.api.cases import network_of
from gridward.api.mpopf import stored_horizon
from gridward.api.scuc import stored_instance
from gridward.api.stored import result_of
from gridward.arguments import Location, checked_path, checked_run
from gridward.runtime.run import Progress, Run

if TYPE_CHECKING:
    from gridward.grid.network import Network
    from gridward.results.types import StudyResult, VerifyResult


def verify(
    case: Network | Location | Sequence[Location],
    result: StudyResult | Location,
    *,
    workers: int | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> VerifyResult:
    """Recompute a result, or the one saved in a folder, from what its study was given."""
    run = checked_run(workers, None, progress)
    from threadpoolctl import threadpool_limits

    from gridward.results.types import in_sentences

    stored = result_of(result)
    with threadpool_limits(1):
        return in_sentences(_audit(case, stored, run))


def _audit(case: Any, stored: StudyResult, run: Run) -> VerifyResult:
    """The result's study says how the case is read."""
    from gridward.results.mpopf import MpopfResult
    from gridward.results.scuc import ScucResult
    from gridward.results.smip import SmipResult
    from gridward.results.types import AcResult

    if isinstance(stored, SmipResult):
        from gridward.formats.smps import read_smps
        from gridward.studies.smip.audit import audit_smip

        return audit_smip(read_smps(checked_path("the SMPS file", case)), stored)
    if isinstance(stored, ScucResult):
        from gridward.studies.scuc.audit import audit_scuc

        return audit_scuc(stored_instance(case, stored), stored)
    if isinstance(stored, MpopfResult):
        from gridward.studies.mpopf.audit import audit_mpopf

        return audit_mpopf(network_of(case), stored, stored_horizon)
    from gridward.studies.audit import audit

    assert isinstance(stored, AcResult)
    return audit(network_of(case), stored, run)
