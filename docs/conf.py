"""Settings for Sphinx. `make docs` builds the site, and any warning fails it."""

from bayes_psem import __version__

project, version, release = "bayes_psem", __version__, __version__
author = "The bayes_psem developers"
copyright = f"2026, {author}"

extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
]
exclude_patterns = ["**.ipynb_checkpoints", "_templates"]
templates_path = ["_templates"]

myst_heading_anchors = 3
nb_execution_mode = "off"  # The notebooks hold their output, and `make notebooks` runs them.
smartquotes = False  # Quotes and dashes are part of model text and of flags.

default_role = "code"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"
numpydoc_class_members_toctree = False
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = f"{project} {version}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_sourcelink = False
html_sidebars = {"index": []}
html_theme_options = {
    "navbar_align": "left",
    "header_links_before_dropdown": 6,
    "secondary_sidebar_items": ["page-toc"],
    "show_toc_level": 2,
}
