"""Keeping BLAS to one thread while a study runs, and then giving the caller's setting back.

Calls from several threads may overlap, so a call must never take another's limit of one thread for
the caller's setting.
"""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_guard = threading.Lock()
# For each OpenBLAS, by its file: how many studies are limiting it, and the caller's setting.
_studies: Counter[str] = Counter()
_callers_threads: dict[str, int] = {}


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS and OpenMP, whose threads would come on top of the study's own workers."""
    with ExitStack() as restore:
        with _guard:
            for library in ThreadpoolController().lib_controllers:
                if (set_threads := _openblas_setter(library)) is not None:
                    _callers_threads.setdefault(library.filepath, library.num_threads)
                    _studies[library.filepath] += 1
                    restore.callback(_release, library.filepath, set_threads)
                    set_threads(1)
                elif library.num_threads not in (None, 1):
                    # This setting may belong to the thread, so only the call that changes it can
                    # restore it. A call that finds one thread leaves it alone.
                    restore.callback(library.set_num_threads, library.num_threads)
                    library.set_num_threads(1)
        yield


def _release(file: str, set_threads: Callable[[int], None]) -> None:
    """The last study to end restores the caller's setting."""
    with _guard:
        _studies[file] -= 1
        if not _studies[file]:
            set_threads(_callers_threads.pop(file))


def _openblas_setter(library: Any) -> Callable[[int], None] | None:
    """The C function of an OpenBLAS with one setting for the process, as in NumPy's wheels.

    Recent releases of threadpoolctl let only the first thread that asks change that setting. A
    study on another thread could not restore it, and one that came first would lock the caller out.
    """
    if library.internal_api != "openblas" or library.threading_layer != "pthreads":
        return None
    names = (
        f"{prefix}openblas_set_num_threads{suffix}"
        for prefix in ("", "scipy_")
        for suffix in ("", "64_", "_64")
    )
    return next((getattr(library.dynlib, n) for n in names if hasattr(library.dynlib, n)), None)
