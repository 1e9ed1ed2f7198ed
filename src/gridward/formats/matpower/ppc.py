"""PYPOWER's case dict, which is MATPOWER's struct in Python."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import issparse

from gridward.errors import Fault, InputError
from gridward.formats.matlab.values import Opaque, RaggedMatrix, Sparse, Value
from gridward.formats.matpower.case import matpower_draft
from gridward.formats.matpower.extras import RESULTS
from gridward.formats.matpower.fields import CaseFields, fields_of
from gridward.formats.text import MOST_NESTING
from gridward.grid.assembly import assemble
from gridward.grid.findings import Findings
from gridward.grid.network import Network


def read_ppc(ppc: Mapping[str, Any], name: str) -> Network:
    """The network of a PYPOWER case."""
    if not isinstance(ppc, Mapping):
        raise InputError(f"a ppc is a dict of MATPOWER's tables, not {type(ppc).__name__}")
    findings = Findings()
    return assemble(matpower_draft(fields_of_ppc(ppc, name), name, findings), findings)


def fields_of_ppc(ppc: Mapping[str, Any], name: str) -> CaseFields:
    """The dict's items as the fields of a MATPOWER case, without a solver's results."""
    struct = {str(key): _value(item, name, 0) for key, item in ppc.items() if key not in RESULTS}
    return fields_of(struct, name, name, {})


def _value(item: Any, name: str, depth: int) -> Value:
    if depth > MOST_NESTING:
        raise InputError(Fault(f"dicts are nested more than {MOST_NESTING} deep", name))
    if isinstance(item, Mapping):
        return {str(key): _value(inner, name, depth + 1) for key, inner in item.items()}
    if isinstance(item, str) or item is None:
        return item or ""
    if issparse(item) and item.ndim == 2 and item.dtype.kind != "c":
        entries = item.tocoo()
        rows, columns = (index.astype(np.int64) for index in (entries.row, entries.col))
        return Sparse(entries.shape, rows, columns, entries.data.astype(np.float64))
    try:
        array = np.array(item)
    except (TypeError, ValueError):
        return _ragged(item)
    if array.ndim > 2:
        return Opaque("more than two dimensions")
    array = np.atleast_2d(array)
    if array.dtype.kind == "c":  # older pandapower stores real numbers in complex arrays
        return Opaque("complex") if array.imag.any() else array.real.astype(np.float64)
    if array.dtype.kind == "U" or any(isinstance(cell, str) for cell in array.flat[:1]):
        return array.astype(object)
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        return Opaque("not numbers")


def _ragged(rows: Any) -> Value:
    try:
        widths = np.array([len(row) for row in rows])
        values = np.full((len(widths), widths.max()), np.nan)
        values[np.arange(widths.max()) < widths[:, None]] = np.concatenate(rows, dtype=np.float64)
    except (TypeError, ValueError):
        return Opaque("not numbers")
    return RaggedMatrix(values, widths, np.zeros(len(widths), np.int64))
