import sys
from pathlib import Path

import skda

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "skda"
release = skda.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_default_options = {
    "members": True,
    "inherited-members": "BaseEstimator, TransformerMixin, _SetOutputMixin, _MetadataRequester",
    "exclude-members": "set_predict_request",
}
autodoc_typehints = "none"

html_theme = "pydata_sphinx_theme"
html_show_copyright = html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 6}
html_sidebars = {"tutorial": [], "api": []}
html_static_path, html_css_files = ["static"], ["wide.css"]

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "ignore_pattern": r"records\.py",
    "reset_argv": "gallery_runs.arguments",
    "image_scrapers": ("gallery_runs.pictures",),
    "within_subsection_order": "gallery_runs.order",
    "download_all_examples": False,
    "notebook_extensions": set(),
    "write_computation_times": False,
    "abort_on_example_error": True,
    "parallel": 2,
}
