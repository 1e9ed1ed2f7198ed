"""The studies by name: the class of each one's result, and how `verify` checks it.

This is the one list of them that opening or verifying a stored result needs. Importing it loads
no solver; an audit is imported when it is run.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from gridward.api.cases import network_of
from gridward.arguments import checked_path
from gridward.runtime.run import Run
from gridward.studies.mpopf.result import MpopfResult
from gridward.studies.n1.result import N1Result
from gridward.studies.opf.result import OpfResult
from gridward.studies.pf.result import PfResult
from gridward.studies.scopf.result import ScopfResult
from gridward.studies.scuc.result import ScucResult
from gridward.studies.smip.result import SmipResult
from gridward.studies.verification import VerifyResult

StoredResult = PfResult | N1Result | OpfResult | ScopfResult | MpopfResult | ScucResult | SmipResult


class RegisteredStudy(NamedTuple):
    """What is known of a study to those who have only its name."""

    result: type[StoredResult]
    # Reads the case as the study does, and checks a result of the study against it.
    verify: Callable[[Any, Any, Run], VerifyResult]


def _verify_pf(case: Any, stored: PfResult, run: Run) -> VerifyResult:
    from gridward.studies.pf.audit import PfAudit

    return PfAudit(network_of(case), stored, run).verification()


def _verify_n1(case: Any, stored: N1Result, run: Run) -> VerifyResult:
    from gridward.studies.n1.audit import N1Audit

    return N1Audit(network_of(case), stored, run).verification()


def _verify_opf(case: Any, stored: OpfResult, run: Run) -> VerifyResult:
    from gridward.studies.opf.audit import OpfAudit

    return OpfAudit(network_of(case), stored, run).verification()


def _verify_scopf(case: Any, stored: ScopfResult, run: Run) -> VerifyResult:
    from gridward.studies.scopf.audit import ScopfAudit

    return ScopfAudit(network_of(case), stored, run).verification()


def _verify_mpopf(case: Any, stored: MpopfResult, run: Run) -> VerifyResult:
    from gridward.api.mpopf import stored_horizon
    from gridward.studies.mpopf.audit import audit_mpopf

    return audit_mpopf(network_of(case), stored, stored_horizon)


def _verify_scuc(case: Any, stored: ScucResult, run: Run) -> VerifyResult:
    from gridward.api.scuc import stored_instance
    from gridward.studies.scuc.audit import audit_scuc

    return audit_scuc(stored_instance(case, stored), stored)


def _verify_smip(case: Any, stored: SmipResult, run: Run) -> VerifyResult:
    from gridward.formats.smps import read_smps
    from gridward.studies.smip.audit import audit_smip

    return audit_smip(read_smps(checked_path("the SMPS file", case)), stored)


STUDIES = {
    each.result.study: each
    for each in (
        RegisteredStudy(PfResult, _verify_pf),
        RegisteredStudy(N1Result, _verify_n1),
        RegisteredStudy(OpfResult, _verify_opf),
        RegisteredStudy(ScopfResult, _verify_scopf),
        RegisteredStudy(MpopfResult, _verify_mpopf),
        RegisteredStudy(ScucResult, _verify_scuc),
        RegisteredStudy(SmipResult, _verify_smip),
    )
}
