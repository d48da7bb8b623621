"""Sphinx settings. Neither the build nor the pages need a network. Every example runs."""

import scipy_polyeig

project = "scipy_polyeig"
release = scipy_polyeig.__version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "matplotlib.sphinxext.plot_directive",
    "numpydoc",
    "sphinx-mathjax-offline",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates"]
default_role = "py:obj"
autodoc_typehints = "none"
numpydoc_show_class_members = False
plot_formats = [("png", 110)]
plot_include_source = True
plot_html_show_formats = plot_html_show_source_link = False
plot_rcparams = {"figure.constrained_layout.use": True, "figure.figsize": (7.5, 3.6)}

html_theme = "pydata_sphinx_theme"
html_title = project
html_show_copyright = html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 5}
html_sidebars = {"api": [], "contributing": [], "performance/index": []}
