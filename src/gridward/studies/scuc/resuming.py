"""The checkpoint of `scuc`: the best commitment, the bound and the outages set aside."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np

from gridward.grid.commitment import Instance
from gridward.runtime.checkpoint import Arrays, Checkpoint
from gridward.studies.scuc.master import Candidate
from gridward.studies.scuc.model import Models


class Saved(NamedTuple):
    candidate: Candidate
    bound: float
    aside: Mapping[int, bool]  # as `survey` gives it


class Keeper:
    def __init__(self, checkpoint: Checkpoint, models: Models) -> None:
        self._checkpoint, self._models = checkpoint, models
        self._mark = _fingerprint(models.instance)

    def read(self) -> Saved | None:
        return self._checkpoint.read(self._unpack)

    def write(self, saved: Saved, *, urgent: bool = False) -> None:
        def pack() -> Arrays:
            return {
                "mark": self._mark,
                "states": np.array(list(saved.candidate)),
                "commitments": np.array(list(saved.candidate.values())),
                "bound": saved.bound,
                "aside": np.array(list(saved.aside.items()), np.int64),
            }

        self._checkpoint.write(pack, urgent)

    def _unpack(self, arrays: Arrays) -> Saved:
        if str(arrays["mark"]) != self._mark:
            raise self._checkpoint.refusal("is of another instance, or of other choices from it")
        commitments = np.asarray(arrays["commitments"], float)
        if commitments.shape[1] != self._models[0].n_commitment:
            raise ValueError(commitments.shape)
        states = [(int(s), int(line)) for s, line in arrays["states"]]
        aside = {int(line): bool(alone) for line, alone in arrays["aside"]}
        return Saved(dict(zip(states, commitments, strict=True)), float(arrays["bound"]), aside)


def _fingerprint(instance: Instance) -> str:
    def pieces(value: Any) -> Iterator[bytes]:
        if is_dataclass(value):
            value = tuple(getattr(value, f.name) for f in fields(value) if f.name != "name")
        if isinstance(value, tuple):
            yield from (piece for item in value for piece in pieces(item))
        elif not isinstance(value, str):
            yield np.asarray(np.nan if value is None else value, float).tobytes()

    digest = hashlib.sha256()
    for piece in pieces(instance):
        digest.update(piece)
    return digest.hexdigest()
