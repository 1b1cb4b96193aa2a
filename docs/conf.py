"""Sphinx settings."""

import statsmodels_panelte

project = "statsmodels-panelte"
author = "The statsmodels-panelte developers"
copyright = f"2026, {author}"
release = statsmodels_panelte.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.doctest",
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
doctest_global_setup = "import matplotlib; matplotlib.use('agg')"
plot_formats = [("png", 110)]
plot_include_source = True
plot_html_show_formats = plot_html_show_source_link = False
