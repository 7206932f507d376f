import os
import sys
from pathlib import Path

from sphinx_astropy.conf.v2 import *  # noqa: F403
from sphinx_astropy.conf.v2 import exclude_patterns, extensions

import emccdproc

sys.path.insert(0, str(Path(__file__).parent))  # for paper_figures

project = "emccdproc"
author = copyright = "The emccdproc developers"
version = release = emccdproc.__version__
html_title = f"{project} {release}"
html_theme = "pydata_sphinx_theme"
html_theme_options = {"navigation_with_keys": False, "secondary_sidebar_items": []}
html_static_path = ["_static"]
html_css_files = ["wide.css"]
html_logo = html_favicon = None
html_show_sourcelink = False
html_sidebars = {"index": [], "getting-started": []}
exclude_patterns = [*exclude_patterns, "_build"]

# Links into other projects' manuals need the network.
if not os.environ.get("EMCCDPROC_DOCS_ONLINE"):
    intersphinx_mapping = {}
extensions = [name for name in extensions if "generate_config" not in name]
automodapi_inheritance_diagram = False
automodsumm_inherited_members = False
autodoc_typehints = "none"
numpydoc_xref_param_type = False

plot_formats = [("png", 100)]
plot_html_show_formats = plot_html_show_source_link = False
plot_rcparams = {"figure.figsize": (7, 4.4), "figure.constrained_layout.use": True}
plot_apply_rcparams = True
