"""`compile`, and compiling in other processes while a first run goes on.

Numba compiles one kernel at a time in a process, so it takes processes to use several cores. They
hand their work over through the cache.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from gridward.api.warm_up import WARM_UPS
from gridward.arguments import checked_run
from gridward.errors import GridwardError
from gridward.runtime.run import Progress

_POLL_S = 0.1


def compile(
    *, workers: int | None = None, progress: Callable[[Progress], None] | None = None
) -> None:
    """Compile the kernels of every study for this machine, so that no first run has to."""
    run = checked_run(workers, None, progress)
    if not _has_cache():
        raise GridwardError(
            "compiled code cannot be kept; set NUMBA_CACHE_DIR to a writable folder"
        )
    waiting, done = list(WARM_UPS), 0
    running: dict[subprocess.Popen[bytes], IO[bytes]] = {}
    with ExitStack() as stack:
        while waiting or running:
            while waiting and len(running) < run.workers:
                errors: IO[bytes] = stack.enter_context(tempfile.TemporaryFile())
                running[stack.enter_context(_warming_up(waiting.pop(0), errors))] = errors
            run.report(Progress("compiling", done, len(WARM_UPS)))
            time.sleep(_POLL_S)
            for process in [each for each in running if each.poll() is not None]:
                errors, done = running.pop(process), done + 1
                if process.returncode:
                    errors.seek(0)
                    cause = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
                    raise GridwardError(f"compiling failed: {cause or process.returncode}")


@contextmanager
def compiling_beside(names: Sequence[str], cores: int) -> Iterator[None]:
    """If the block has to compile a kernel, other processes run these warm-ups meanwhile.

    Name those whose kernels the block will need later. It never depends on them: a kernel that is
    not in the cache when it is needed is compiled then.
    """
    from gridward import clock

    waiting = list(names) if cores > 1 else []

    def start() -> None:
        # A process for each, even on two cores: the system then keeps both busy to the end.
        with suppress(OSError):
            while waiting and _has_cache():
                stack.enter_context(_warming_up(waiting.pop(), subprocess.DEVNULL))

    with ExitStack() as stack, clock.on_compile(start):
        yield


@contextmanager
def _warming_up(name: str, errors: IO[bytes] | int) -> Iterator[subprocess.Popen[bytes]]:
    """A process that runs one warm-up. It ends with the block, at the latest."""
    # It must import this very copy of Gridward, and nothing from the current folder (-P).
    paths = [str(Path(__file__).parents[2]), *filter(None, [os.getenv("PYTHONPATH")])]
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "gridward.api.warm_up", name],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=errors,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def _has_cache() -> bool:
    from gridward.jit import is_cached
    from gridward.verify.physics import judge

    return is_cached(judge)
