"""The README, the manual, the docstrings and the examples say what the code does."""

import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest
from refresh_pages import PAGES, with_fresh_options, with_fresh_output

# These tests run the examples, and need the dev extra.
pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]
API = (ROOT / "docs" / "api.rst").read_text("utf-8")
MODULES = [
    importlib.import_module(name) for name in re.findall(r"automodule:: (\S+)", API)
]
PUBLIC = [getattr(module, name) for module in MODULES for name in module.__all__]
METHODS = [
    getattr(owner, name)
    for owner in PUBLIC
    if inspect.isclass(owner)
    for name, value in vars(owner).items()
    if not (name.startswith(("_", "set_")) or isinstance(value, property))
]
# What each script is given, and something that it must print.
SCRIPTS = {
    "damping_ablation.py": ([], "automatic damping"),
    "blurred_video.py": ([], "automatic: 2"),
    "corrupted_video.py": ([], "screened: 2"),
    "benchmarks/outliers.py": (["--quick"], "times the default fit"),
    "benchmarks/steps.py": (["--quick"], "of the bare generator"),
    "benchmarks/damping.py": (["--quick"], "best fixed damping"),
    "filters_of_a_river.py": ([], "held-out"),
    "hourly_temperatures.py": ([], "365 days"),
    "noise_levels.py": ([], "corrected"),
    "pipeline.py": ([], "Chosen on held-out rows"),
    "reproduce_paper.py": (["--trials", "2"], "Wrote 9 figures"),
    "tomography.py": ([], "reconstruct: error 0.0"),
    "sparse_echoes.py": ([], "SparseKaczmarzRegressor: error 0.0"),
    "benchmarks/sparsity.py": (["--quick"], "over LassoCV"),
    "camera_shake.py": ([], "restored: 2"),
    "benchmarks/images.py": (["--quick"], "tuned Wiener"),
    "benchmarks/large.py": (["--quick"], "extra memory"),
    "sensitivity_study.py": ([], "Gauss-Seidel"),
    "variants.py": ([], "extended"),
    "benchmarks/recordings.py": (["--quick"], "padasip"),
    "benchmarks/accuracy.py": (["--quick"], "GCV ridge"),
    "benchmarks/noise.py": (["--quick"], "times the default fit"),
    "benchmarks/curves.py": (["--quick"], "over the better"),
    "benchmarks/switches.py": (["--quick"], "rare_categories"),
    "benchmarks/tables.py": (["--quick"], "4 fits"),
    "benchmarks/memory.py": (["--quick"], "heap capped"),
    "benchmarks/speed.py": (["--quick"], "warm cache"),
}


@pytest.mark.parametrize("item", PUBLIC + METHODS, ids=lambda item: item.__qualname__)
def test_docstrings_match_signatures(item):
    from numpydoc.docscrape import NumpyDocString

    doc = NumpyDocString(inspect.getdoc(item))
    documented = [
        name.strip(" *")
        for entry in doc["Parameters"]
        for name in entry.name.split(",")
    ]
    assert documented == [
        name for name in inspect.signature(item).parameters if name != "self"
    ]
    if item in PUBLIC:
        assert any(line.startswith(">>>") for line in doc["Examples"])
        assert f"   {item.__name__}\n" in API


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_shows_what_its_code_prints(page):
    """If this fails after a deliberate change, run docs/refresh_pages.py."""
    assert with_fresh_output(page) == page.read_text("utf-8")


def test_the_page_on_options_shows_the_solvers_tables():
    text = (ROOT / "docs" / "options.md").read_text("utf-8")
    assert with_fresh_options(text) == text


@pytest.mark.parametrize(
    "item", [item for item in PUBLIC if item.__name__.endswith("Regressor")]
)
def test_an_estimator_names_its_sources(item):
    from numpydoc.docscrape import NumpyDocString

    assert NumpyDocString(inspect.getdoc(item))["References"]


@pytest.mark.parametrize(
    "name",
    sorted(
        path.relative_to(ROOT / "examples").as_posix()
        for path in ROOT.glob("examples/**/*.py")
        if path.name not in ("kinds.py", "peers.py", "problems.py")
    ),
)
def test_an_example_runs(name, tmp_path):
    if name == "benchmarks/memory.py" and sys.platform != "linux":
        pytest.skip("needs Linux")
    arguments, expected = SCRIPTS[name]
    command = [sys.executable, ROOT / "examples" / name, *arguments]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert expected in done.stdout
    assert "ConvergenceWarning" not in done.stderr
    assert "UsageWarning" not in done.stderr
