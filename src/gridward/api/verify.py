"""The public function `verify`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from gridward.api.stored import result_of
from gridward.arguments import Location, checked_run
from gridward.runtime.run import Progress

if TYPE_CHECKING:
    from gridward.grid.network import Network
    from gridward.results.types import StudyResult
    from gridward.studies.verification import VerifyResult


def verify(
    case: Network | Location | Sequence[Location],
    result: StudyResult | Location,
    *,
    workers: int | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> VerifyResult:
    """Recompute a result, or the one saved in a folder, from what its study was given."""
    run = checked_run(workers, None, progress)
    from gridward.api.registry import STUDIES
    from gridward.results.types import in_sentences
    from gridward.runtime.blas import one_blas_thread

    stored = result_of(result)
    with one_blas_thread():
        return in_sentences(STUDIES[stored.study].verify(case, stored, run))
