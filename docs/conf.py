"""Sphinx settings. The build needs no network."""

import tempfile
from pathlib import Path

import sktkaczmarz

project = "sktkaczmarz"
copyright = "the sktkaczmarz developers"
release = sktkaczmarz.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme = "furo"
html_title = project
default_role = "literal"
myst_heading_anchors = 2
autodoc_typehints = "none"
numpydoc_show_class_members = False

_scratch = tempfile.TemporaryDirectory()


class _WriteToScratch:
    """Keeps the examples' files out of the source tree."""

    def __call__(self, gallery, script):
        return ["--output", str(Path(_scratch.name, Path(script["src_file"]).stem))]

    def __repr__(self):
        return "scratch"


sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": ".",
    "reset_argv": _WriteToScratch(),
    "within_subsection_order": "FileNameSortKey",
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
}
# The gallery's settings hold a callable, which Sphinx cannot cache between builds.
suppress_warnings = ["config.cache"]
