"""Keeps the time in which worker processes compile kernels out of the coordinator's time limit."""

from collections.abc import Mapping

from gridward import clock


class RemoteCompiling:
    """Holds the coordinator's clock still for as long as workers say that they have compiled.

    Workers compile at the same time as each other, and as the coordinator. So each second for which
    the clock stands still is set against all that any worker has reported.
    """

    def __init__(self, reported: Mapping[int, float]) -> None:
        self._reported = reported
        self._owed: dict[int, float] = {}
        self._time, self._own = clock.without_compiling(), clock.seconds_compiling()

    def update(self, reported: Mapping[int, float]) -> None:
        """Take in the seconds for which each worker process has now compiled, in all."""
        if not reported:
            return
        stood_still = clock.seconds_compiling() - self._own
        owed = {
            worker: self._owed.get(worker, 0.0)
            + total
            - self._reported.get(worker, 0.0)
            - stood_still
            for worker, total in reported.items()
        }
        left_out = max(min(max(owed.values()), clock.without_compiling() - self._time), 0.0)
        clock.leave_out(left_out)
        self._owed = {worker: max(seconds - left_out, 0.0) for worker, seconds in owed.items()}
        self._reported = reported
        self._time, self._own = clock.without_compiling(), clock.seconds_compiling()
