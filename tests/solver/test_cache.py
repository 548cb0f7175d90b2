"""The cache of compiled loops never runs old code, and never ends a fit."""

import ast
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sktkaczmarz

PACKAGE = Path(sktkaczmarz.__file__).parent
LOOP = """
from sktkaczmarz.solver._compile import LANES, compiled

@compiled
def lanes():
    return LANES

print(lanes(), "loaded" if lanes.function.stats.cache_hits else "compiled")
"""


@pytest.fixture
def run(tmp_path):
    """Run one loop in a new process, beside a copy of the files that compile it."""
    solver = tmp_path / "sktkaczmarz" / "solver"
    solver.mkdir(parents=True)
    for name in ("_compile.py", "_intrinsics.py", "_vectors.py"):
        shutil.copy(PACKAGE / "solver" / name, solver)
    for folder in (solver, solver.parent):
        (folder / "__init__.py").touch()
    (solver.parent / "_common.py").write_text("Array = object")
    (tmp_path / "loop.py").write_text(LOOP)
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DISABLE_JIT": "0"}
    command = [sys.executable, "-B", "loop.py"]
    return lambda: subprocess.check_output(
        command, env=env, cwd=tmp_path, text=True
    ).strip()


def test_a_change_to_a_shared_file_compiles_the_loop_again(run, tmp_path):
    assert [run(), run()] == ["4 compiled", "4 loaded"]
    source = tmp_path / "sktkaczmarz" / "solver" / "_compile.py"
    source.write_text(source.read_text().replace("LANES = 4", "LANES = 8"))
    assert run() == "8 compiled"
    source.with_name("_intrinsics.py").write_text("")
    assert run() == "8 compiled"


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"], ids=["index", "code"])
def test_a_damaged_cache_is_replaced(run, tmp_path, pattern):
    run()
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(path.read_bytes()[:40])
    assert [run(), run()] == ["4 compiled", "4 loaded"]


def test_a_cache_that_can_be_neither_read_nor_replaced_costs_only_time(run, tmp_path):
    run()
    (path,) = tmp_path.rglob("*.nbi")
    path.unlink()
    path.mkdir()  # Blocks even root, whom permissions do not.
    assert run() == "4 compiled"


def test_loops_take_nothing_from_files_that_the_cache_does_not_watch():
    n_loops = 0
    for path in PACKAGE.rglob("*.py"):
        nodes = ast.parse(path.read_text("utf-8")).body
        unwatched = {
            alias.asname or alias.name
            for node in nodes
            if isinstance(node, ast.ImportFrom) and node.level
            if not node.module.endswith(("_compile", "_vectors"))
            for alias in node.names
        }
        for node in nodes:
            decorators = set(map(ast.unparse, getattr(node, "decorator_list", [])))
            if decorators & {"compiled", "uncounted", "inlined"}:
                n_loops += 1
                parts = (part for line in node.body for part in ast.walk(line))
                used = {part.id for part in parts if isinstance(part, ast.Name)}
                assert not used & unwatched, f"{path.name}: {node.name}"
    assert n_loops
