"""Sphinx's settings. `make docs` builds the site into docs/_build."""

import sys
from pathlib import Path

from aerocomp_cloud import __version__

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

project = "aerocomp-cloud"
release = __version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_click",
    "scripts.sphinx_pages",
]
exclude_patterns = ["_build"]
default_role = "code"
smartquotes = False  # It would turn an option's two hyphens into a dash.

myst_enable_extensions = ["deflist"]
myst_heading_anchors = 4
napoleon_google_docstring = False
autodoc_typehints = "none"  # The docstrings give the types that matter to a caller.
autodoc_member_order = "bysource"
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = html_css_files = ["site.css"]
