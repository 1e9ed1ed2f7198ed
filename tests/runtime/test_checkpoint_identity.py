import numpy as np
import pytest

from gridward.errors import InputError
from gridward.runtime.checkpoint import Checkpoint, Fingerprint, digest_of, same_in_any_order


def checkpoint_of(folder, units, loads):
    checkpoint = Checkpoint("test", folder, resume=True)
    checkpoint.identify(
        [
            Fingerprint("units", np.array(units).T, "has other units", same_in_any_order),
            Fingerprint("loads", digest_of(loads), "has other loads"),
        ]
    )
    return checkpoint


def test_only_the_same_problem_resumes(tmp_path):
    units, loads = [("1", "A"), ("2", "B")], [[1.0, 2.0], 3]
    assert checkpoint_of(tmp_path, units, loads).write(lambda: {"x": 7})
    assert checkpoint_of(tmp_path, units[::-1], loads).read(lambda arrays: arrays["x"]) == 7
    with pytest.raises(InputError, match="has other units; without --resume"):
        checkpoint_of(tmp_path, [("1", "B"), ("2", "A")], loads).read(dict)
    with pytest.raises(InputError, match="has other loads"):
        checkpoint_of(tmp_path, units, [[1.0, 2.5], 3]).read(dict)


def test_a_checkpoint_without_its_identity_is_damaged(tmp_path):
    Checkpoint("test", tmp_path).write(lambda: {"x": 7})
    with pytest.raises(InputError, match="is damaged"):
        checkpoint_of(tmp_path, [("1", "A")], []).read(dict)
