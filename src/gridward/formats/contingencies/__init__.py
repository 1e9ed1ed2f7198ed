"""The contingencies of a study: read from a file, or generated from the network."""

import os
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path

from gridward.errors import Fault, InputError
from gridward.formats.contingencies.files import ContingenciesAndWarnings, read_contingency_file
from gridward.formats.contingencies.singles import branch_outages, generator_outages
from gridward.grid.network import Network
from gridward.grid.wording import listing


def select_contingencies(
    network: Network,
    contingencies: str | os.PathLike[str] | None = None,
    outages: Sequence[int] | None = None,
) -> ContingenciesAndWarnings:
    """The contingencies of a study, and warnings about them.

    `contingencies` is a file, "branches", "generators" or "all"; by default the case's own list,
    else "all". `outages` gives 1-based rows of the case's branch table instead.
    """
    if outages is not None:
        if contingencies is not None:
            raise InputError("give either contingencies or outages, not both")
        return _branch_rows(network, outages)
    if contingencies is None and network.contingencies is not None:
        return network.contingencies, ()
    if contingencies is None or contingencies == "all":
        return (*branch_outages(network), *generator_outages(network)), ()
    if contingencies == "branches":
        return tuple(branch_outages(network)), ()
    if contingencies == "generators":
        return tuple(generator_outages(network)), ()
    if not os.path.exists(contingencies):  # noqa: PTH110 (Path.exists raises on a long name)
        cause = "no such file; contingencies are a file, 'branches', 'generators' or 'all'"
        raise InputError(Fault(cause, os.fspath(contingencies)))
    return read_contingency_file(Path(contingencies), network)


def _branch_rows(network: Network, rows: Sequence[int]) -> ContingenciesAndWarnings:
    """The loss of each of these 1-based rows of the case's branch table."""
    position = {row: i for i, row in enumerate(network.branches.row.tolist())}
    total = len(position) + len(network.idle.branches)
    if wrong := [str(row) for row in rows if not (isinstance(row, Integral) and 0 < row <= total)]:
        raise InputError(f"outages are rows 1 to {total} of the branch table, not {listing(wrong)}")
    distinct = list(dict.fromkeys(rows))
    warnings = []
    if idle := [str(row) for row in distinct if row not in position]:
        warnings.append(f"Out of service already, and skipped: branch row {listing(idle)}.")
    chosen = [position[row] for row in distinct if row in position]
    return tuple(branch_outages(network, chosen)), tuple(warnings)
