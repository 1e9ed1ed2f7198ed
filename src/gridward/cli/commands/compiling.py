"""`gridward compile`."""

from gridward.api import compiling as api
from gridward.cli.commands import flags
from gridward.cli.shell import computing


def compile(workers: flags.Workers = None) -> int:
    """Compile all kernels for this machine now, so that no first run has to."""
    with computing(workers) as progress:
        api.compile(workers=workers, progress=progress)
    print("The kernels of every study are compiled for this machine.")
    return 0
