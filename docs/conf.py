"""The manual as a site. Its source is the whole repository, so that links work there and on the site."""

import bayes_misalign

project, release = "bayes-misalign", bayes_misalign.__version__
author = "the bayes-misalign developers"
root_doc = "docs/index"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**", "models/README.md", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
# The slow tests run the notebooks.
nb_execution_mode = "off"

autodoc_typehints = "none"
autodoc_preserve_defaults = True
default_role = "code"
# As parameters, so that several names can share a line.
napoleon_custom_sections = [("Attributes", "params_style")]

html_theme = "sphinx_book_theme"
html_title = project
html_show_copyright = False
# The side bar has a search box already.
html_theme_options = {"navbar_persistent": []}
