"""Build the manual with: sphinx-build -W docs build/docs"""

import shutil
from pathlib import Path

import jaxj

project = "jaxj"
release = jaxj.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_gallery.gen_gallery"]
html_theme = "furo"
default_role = "literal"
exclude_patterns = ["examples", "gallery/*.ipynb"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_attr_annotations = False  # the star in a shape would be read as emphasis

# The examples are run here. The notebooks are shown with their saved output, and .ci/run runs them.
nb_execution_mode = "off"
sphinx_gallery_conf = {
    "examples_dirs": "examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
}

# Sphinx reads only what is under this folder.
HERE = Path(__file__).parent
shutil.rmtree(HERE / "notebooks", ignore_errors=True)
shutil.copytree(HERE.parent / "notebooks", HERE / "notebooks", ignore=shutil.ignore_patterns(".*"))
