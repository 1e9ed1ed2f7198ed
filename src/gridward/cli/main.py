"""The entry point. Turns every way of ending into a message and an exit status."""

import contextlib
import gc
import os
import sys
import traceback
from collections.abc import Sequence
from typing import TYPE_CHECKING, NoReturn

import typer

from gridward import interrupts
from gridward.cli.commands import app
from gridward.cli.shell import BAD_INPUT, CLOSED_PIPE, FAILED, INTERRUPTED, print_json
from gridward.cli.terminal import say
from gridward.cores import BLAS_VARIABLES
from gridward.errors import Fault, GridwardError, InputError

if TYPE_CHECKING:
    from gridward.parallel.mpi import MpiJob

_FAULTS_SHOWN = 20


def main() -> NoReturn:
    """Set up the process, run the command that `sys.argv` names, and exit with its status."""
    # Set before NumPy loads, this keeps BLAS from starting threads that no study would use.
    for name in BLAS_VARIABLES:
        os.environ[name] = "1"
    # Imports make many objects and no garbage; searching them is a good part of a short run.
    gc.set_threshold(100_000)
    interrupts.stop_on_signals()
    job = _mpi_job() if "--mpi" in sys.argv[1:] else None
    status = run(sys.argv[1:])
    if job is None:
        interrupts.ignore()  # the command is over, and a late signal must not change its status
    else:
        job.exit_status = status
    gc.freeze()
    sys.exit(status)


def _mpi_job() -> "MpiJob | None":
    """Join the MPI job. Only rank 0 returns, so that even an error of usage is printed once."""
    from gridward.parallel import mpi

    with contextlib.suppress(InputError):  # the command will meet it again, and report it
        return mpi.join()
    return None


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status."""
    try:
        status = _dispatch(list(arguments) or ["--help"])
        if sys.stdout is not None:
            sys.stdout.flush()
    except BrokenPipeError:
        status = CLOSED_PIPE
    except OSError as error:
        say(f"error: the output cannot be written: {error.strerror}")
        status = FAILED
    else:
        return status if arguments else BAD_INPUT
    # Python flushes once more as it exits, and would complain.
    with contextlib.suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return status


def _dispatch(arguments: list[str]) -> int:
    """Run the command, and turn any error into a message and an exit status."""
    command = typer.main.get_command(app)
    faults: Sequence[Fault]
    try:
        with command.make_context("gridward", list(arguments)) as context:
            return int(command.invoke(context))
    except typer.Exit as finished:
        return finished.exit_code
    except typer.TyperException as error:
        path = getattr(getattr(error, "ctx", None), "command_path", "gridward")
        cause = f"{error.format_message().removesuffix('.')}. See `{path} --help`."
        faults, status = [Fault(cause)], BAD_INPUT
    except InputError as error:
        faults, status = error.faults, BAD_INPUT
    except KeyboardInterrupt:
        faults, status = [Fault("interrupted")], INTERRUPTED
    except MemoryError:
        faults, status = [Fault("out of memory")], FAILED
    except GridwardError as error:
        faults, status = [Fault(str(error))], FAILED
    except OSError as error:
        if error.filename is None:
            raise
        faults, status = [Fault(str(error.strerror), str(error.filename))], BAD_INPUT
    except Exception as error:
        traceback.print_exc()
        faults, status = [Fault(f"a bug in Gridward: {error!r}")], FAILED

    for fault in faults[:_FAULTS_SHOWN]:
        say(f"error: {fault}")
    if len(faults) > _FAULTS_SHOWN:
        say(f"... and {len(faults) - _FAULTS_SHOWN} more; --json lists all")
    if "--json" in arguments:
        print_json({"error": "\n".join(map(str, faults)), "faults": [vars(f) for f in faults]})
    return status
