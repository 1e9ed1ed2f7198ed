"""Opens a stored result. No case is needed."""

import math
from collections.abc import Mapping
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Any, Literal, Union, get_args, get_origin

from gridward.errors import Fault, InputError
from gridward.results.folder import read_whole
from gridward.results.index import INDEX, read_index
from gridward.results.table import COLUMN_TYPES, Table, read_csv
from gridward.results.types import AnyStudy


def read_result(folder: Path, kinds: Mapping[str, type[AnyStudy]]) -> AnyStudy:
    """The result in `folder`. `kinds` has the class of each study's result, by its name."""
    return read_whole(folder, lambda: _read(folder, kinds))


def _read(folder: Path, kinds: Mapping[str, type[AnyStudy]]) -> AnyStudy:
    index = read_index(folder)

    def fault(cause: str) -> InputError:
        return InputError(Fault(cause, str(folder / INDEX)))

    if index.get("incomplete"):
        raise fault("the result is incomplete, because saving it was cut short")
    kind = kinds.get(str(index.get("study")))
    if kind is None:
        raise fault(f"the study {index.get('study')!r} is not known to this release")

    values: dict[str, Any] = {}
    for field in fields(kind):
        # A field with a default may be absent, as it is from results older than the field.
        optional = field.default is not MISSING or field.default_factory is not MISSING
        if field.repr and (field.name in index or not optional):
            try:
                values[field.name] = _typed(index[field.name], field.type)
            except (KeyError, ValueError, OverflowError):
                raise fault(f"`{field.name}` is missing or of the wrong type") from None

    if not 0 < values["tol"] < 1:
        raise fault("`tol` must be between 0 and 1")

    tables: dict[str, Table] = {}
    try:
        for name, schema in _typed(index["tables"], Mapping[str, Any]).items():
            keys = _typed(schema["keys"], tuple[str, ...])
            types = _typed(schema["columns"], Mapping[str, str])
            if f"{name}.csv" not in index["files"] or not {*types.values()} <= COLUMN_TYPES:
                raise KeyError(name)
            tables[name] = read_csv(folder / f"{name}.csv", keys, types)
    except InputError:
        raise
    except (KeyError, ValueError, TypeError):
        raise fault("`tables` does not describe the result's tables") from None
    return kind(**values, **kind._read_files(folder), _tables=tables)._upgraded(index)


def _typed(value: Any, wanted: Any) -> Any:
    """A JSON value as the annotated type; `ValueError` if it is not one."""
    origin, arguments = get_origin(wanted), get_args(wanted)
    if wanted is float and (value is None or type(value) in (int, float)):
        return math.nan if value is None else float(value)
    if wanted in (Any, type(value)) or (origin is Literal and value in arguments):
        return value
    if origin is Union:  # with None
        return None if value is None else _typed(value, arguments[0])
    if origin is Mapping and isinstance(value, dict):
        return {key: _typed(item, arguments[1]) for key, item in value.items()}
    if origin is tuple and isinstance(value, list):
        kinds = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        return tuple(_typed(item, kind) for item, kind in zip(value, kinds, strict=True))
    raise ValueError(wanted)
