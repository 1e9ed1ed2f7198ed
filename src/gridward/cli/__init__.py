"""The command line: commands, progress and exit codes."""

import time

# `--time-limit` counts from here, before anything slow has been imported.
STARTED = time.monotonic()
