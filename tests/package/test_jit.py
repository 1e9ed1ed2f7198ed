"""Compiled kernels and their cache, on a tiny kernel that spans two files."""

import importlib
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numba
import pytest

from gridward import clock
from gridward.jit import cache_folders, numba_internals

ENTRY = """
from pathlib import Path
from gridward.jit import kernel, linked_kernel
import tiny_part

def scaled(x):
    return tiny_part.times(x)

def doubled(x):
    return 2 * x

linked = linked_kernel(scaled, [Path(__file__), Path(tiny_part.__file__)])
plain = kernel(doubled)
"""
PART = "from gridward.jit import linked_part\n@linked_part\ndef times(x):\n    return {} * x\n"


@pytest.fixture
def import_anew(tmp_path, monkeypatch):
    """Imports the kernels as a new process would, with a part that multiplies by `factor`."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "", raising=False)
    (tmp_path / "tiny_entry.py").write_text(ENTRY)

    def forget():
        for name in ("tiny_entry", "tiny_part"):
            sys.modules.pop(name, None)

    def load(factor=3):
        (tmp_path / "tiny_part.py").write_text(PART.format(factor))
        forget()
        importlib.invalidate_caches()
        return importlib.import_module("tiny_entry")

    yield load
    forget()


@pytest.fixture
def public_numba(monkeypatch):
    """Numba as it looks to `numba_internals` once every private name has changed."""

    class PublicDispatcher:
        def __init__(self, compiled):
            self.py_func, self._hidden = compiled.py_func, compiled

        def __call__(self, *arguments):
            return self._hidden(*arguments)

        @property
        def stats(self):
            return self._hidden.stats

    njit = numba.njit

    def public_njit(**options):
        if not options.get("nogil"):  # a part, which Numba itself must recognise
            assert set(options) == {"error_model", "fastmath"}
            return njit(**options)
        return lambda function: PublicDispatcher(njit(**options)(function))

    monkeypatch.setattr(numba, "njit", public_njit)
    monkeypatch.delattr("numba.core.cpu.CPUTargetOptions")


def call(compiled):
    """The value at 1, and whether the code came from the cache."""
    return compiled(1), bool(compiled.stats.cache_hits)


def test_this_numba_has_all_that_is_looked_for(import_anew):
    assert len(numba_internals.options_without_wrappers()) == 3
    assert numba_internals.key_on(import_anew().plain, b"digest")


@pytest.mark.parametrize("is_public", [False, True])
def test_a_change_to_another_file_is_never_answered_from_the_cache(import_anew, is_public, request):
    if is_public:
        request.getfixturevalue("public_numba")
    calls = [call(import_anew(factor).linked) for factor in (3, 3, 5, 5)]
    assert calls == [(3, False), (3, True), (5, False), (5, True)]


def test_there_is_no_cache_where_it_could_not_follow_the_other_files(
    import_anew, public_numba, tmp_path
):
    usual = Path(import_anew().linked.stats.cache_path).parent
    usual.rename(tmp_path / "elsewhere")
    usual.touch()  # Numba would now turn to `__pycache__`, whose name has no digest
    with pytest.warns(UserWarning, match="compiled code cannot be kept"):
        linked = import_anew().linked
    assert (linked(1), linked.stats.cache_path) == (3, None)


def with_bits_flipped(content):
    middle = len(content) // 4
    return content[:middle] + bytes(x ^ 1 for x in content[middle:][:8]) + content[middle + 8 :]


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda x: x[: len(x) // 2], with_bits_flipped])
def test_a_damaged_cache_file_is_compiled_again(import_anew, tmp_path, suffix, damage):
    import_anew().plain(1)
    (file,) = tmp_path.rglob(f"*{suffix}")
    file.write_bytes(damage(file.read_bytes()))
    assert [call(import_anew().plain) for _ in range(2)] == [(2, False), (2, True)]


def test_machine_code_that_a_killed_process_failed_to_replace_is_not_run(import_anew, tmp_path):
    import_anew(3).linked(1)
    (file,) = tmp_path.rglob("*.nbc")
    older = file.read_bytes()
    import_anew(5).linked(1)
    file.write_bytes(older)
    assert call(import_anew(5).linked) == (5, False)


def test_a_cache_that_can_no_longer_be_written_only_warns(import_anew, tmp_path):
    plain = import_anew().plain
    (tmp_path / "cache").rename(tmp_path / "elsewhere")
    (tmp_path / "cache").touch()
    with pytest.warns(UserWarning, match="set NUMBA_CACHE_DIR to a writable folder"):
        assert plain(1) == 2


def test_kernels_run_where_no_folder_can_be_written_to(import_anew, tmp_path, monkeypatch):
    # Permissions would not stop root, so a plain file stands where each folder would go.
    for name in ("cache", "__pycache__", "home"):
        (tmp_path / name).touch()
    for variable in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    monkeypatch.setattr(cache_folders.tempfile, "tempdir", str(tmp_path / "home"))
    with pytest.warns(UserWarning, match="set NUMBA_CACHE_DIR to a writable folder"):
        kernels = import_anew()
    assert (kernels.linked(1), kernels.plain(1), kernels.linked.stats.cache_path) == (3, 2, None)


def test_ctrl_c_waits_for_the_kernel_that_is_being_compiled(import_anew):
    plain = import_anew().plain
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with (
            pytest.raises(KeyboardInterrupt),
            clock.on_compile(lambda: signal.raise_signal(signal.SIGINT)),
        ):
            plain(1)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(plain.signatures) == 1


@pytest.mark.parametrize("is_cached", [False, True])
def test_the_clocks_stand_still_while_any_thread_compiles(import_anew, is_cached):
    """Loading from the cache stops only the clock of `solve_s`."""
    if is_cached:
        import_anew().plain(1)
    waiting, finished = threading.Event(), threading.Event()

    def wait():
        waiting.set()
        finished.wait()

    thread = threading.Thread(target=import_anew().plain, args=(1,))
    with clock.on_first_use(wait) if is_cached else clock.on_compile(wait):
        thread.start()
        waiting.wait()
        readings = [(clock.now(), clock.without_compiling()) for _ in range(1000)]
        finished.set()
        thread.join()
    assert readings[0][0] == readings[-1][0] < clock.now()
    assert (readings[0][1] < readings[-1][1]) == is_cached
    assert readings[-1][1] < clock.without_compiling()


def test_of_processes_that_lack_a_kernel_only_one_compiles_it(import_anew, tmp_path):
    import_anew()
    code = "import tiny_entry as m; m.plain(1); print(len(m.plain.stats.cache_hits))"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    environment.pop("NUMBA_CACHE_LOCATOR_CLASSES", None)
    command = [sys.executable, "-c", code]
    processes = [
        subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE)
        for _ in range(3)
    ]
    assert sorted(int(process.communicate()[0]) for process in processes) == [0, 1, 1]
    assert not list(tmp_path.rglob("*.lock"))
