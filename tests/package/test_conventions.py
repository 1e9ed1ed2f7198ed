"""Rules that keep the source readable, checked on its syntax trees."""

import ast
from collections import defaultdict
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "src" / "gridward"
GUARDED = "jit/numba_internals.py"
# What Numba documents for its users, and for those who extend it.
PUBLIC_NUMBA = {"numba", "numba.extending", "numba.types", "numba.core.cgutils"}
PRIVATE_OPTIONS = {"_nrt", "no_cpython_wrapper", "no_cfunc_wrapper"}


@pytest.fixture(scope="module")
def trees():
    files = sorted(PACKAGE.rglob("*.py"))
    assert len(files) > 100
    return {file.relative_to(PACKAGE).as_posix(): ast.parse(file.read_bytes()) for file in files}


def classes(trees):
    for name, tree in trees.items():
        yield from ((name, node) for node in ast.walk(tree) if isinstance(node, ast.ClassDef))


def test_no_two_classes_share_a_name(trees):
    files = defaultdict(list)
    for name, node in classes(trees):
        files[node.name.lstrip("_")].append(name)
    assert {name: found for name, found in files.items() if len(found) > 1} == {}


def test_every_module_and_public_class_has_a_docstring(trees):
    bare = [name for name, tree in trees.items() if not ast.get_docstring(tree)]
    for name, node in classes(trees):
        if not (node.name.startswith("_") or ast.get_docstring(node)):
            bare.append(f"{name}: {node.name}")
    assert bare == []


def private_names_of_numba():
    """Those of a compiled function and of its cache, in the Numba that is installed."""
    import numba
    from numba.core import caching

    compiled = numba.njit(lambda: None)
    owners = compiled, caching.FunctionCache, caching.IndexDataCacheFile("", "", None)
    names = {name for owner in owners for name in dir(owner)} | {"_cache_file", "_impl"}
    return {name for name in names if name.startswith("_") and not name.endswith("__")}


def uses_of_numbas_internals(tree, private):
    for node in ast.walk(tree):
        match node:
            case ast.Import(names=names):
                modules = [alias.name for alias in names if alias.name.split(".")[0] == "numba"]
                yield from (module for module in modules if module not in PUBLIC_NUMBA)
            case ast.ImportFrom(module=str(module), names=names) if module.split(".")[0] == "numba":
                for alias in names:
                    is_public = PUBLIC_NUMBA & {module, f"{module}.{alias.name}"}
                    if not is_public or alias.name.startswith("_") or alias.name == "core":
                        yield f"{module}.{alias.name}"
            case ast.Attribute(value=ast.Name(id="self")):
                pass
            case ast.Attribute(value=ast.Name(id="numba"), attr="core"):
                yield "numba.core"
            case ast.Attribute(attr=name) | ast.Constant(value=str(name)) | ast.keyword(arg=name):
                if name in private or name in PRIVATE_OPTIONS:
                    yield name


def test_only_the_guarded_module_touches_numbas_internals(trees):
    private = private_names_of_numba()
    uses = {name: set(uses_of_numbas_internals(tree, private)) for name, tree in trees.items()}
    assert {"_cache", "_compile_for_args", "_nrt", "_source_stamp"} <= uses.pop(GUARDED)
    assert {name: found for name, found in uses.items() if found} == {}
