"""Sphinx settings. The build needs no network."""

import sys
from pathlib import Path

import sktkaczmarz

project = "sktkaczmarz"
copyright = "the sktkaczmarz developers"
release = sktkaczmarz.__version__

sys.path.insert(0, str(Path(__file__).parent))
extensions = [
    "mathml",
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.viewcode",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme = "furo"
html_title = project
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
# Curly quotes would turn default="auto" into something that cannot be pasted.
smartquotes = False
toc_object_entries_show_parents = "hide"
default_role = "literal"
myst_heading_anchors = 3
myst_enable_extensions = ["deflist", "dollarmath"]
autosummary_ignore_module_all = False
autodoc_typehints = "none"
numpydoc_show_class_members = False

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": ".",
    "reset_argv": "gallery_arguments.write_to_scratch",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "abort_on_example_error": True,
}
