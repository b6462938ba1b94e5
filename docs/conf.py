"""The manual as a site. Its source is the whole repository, so that links work there and on the site."""

import bayes_misalign

project, release = "bayes-misalign", bayes_misalign.__version__
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**", "models/README.md", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
# The slow tests run the notebooks.
nb_execution_mode = "off"

autodoc_typehints = "none"
default_role = "code"
napoleon_use_ivar = True

html_theme = "sphinx_book_theme"
html_title = project
html_show_copyright = False
