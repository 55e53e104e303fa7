"""How Sphinx builds the manual: `make docs`."""

from importlib.metadata import version as installed_version

project = "botorch_ext"
release = installed_version(project)

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
# The source is the project's root, so that a link is the same in the repository and on the site.
root_doc = "index"
include_patterns = ["index.md", "docs/*.md", "docs/api/*.rst", "notebooks/*.ipynb"]

html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["tables.css"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# The site shows the saved outputs. The tests run the notebooks.
nb_execution_mode = "off"
nb_merge_streams = True

# Docstrings put code in single backticks.
default_role = "literal"
add_module_names = False
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
napoleon_custom_sections = ["Source"]

# The methods and properties that are meant for users. A class's other members are left out.
SHOWN_MEMBERS = {
    "Box": "of tensor points sample from_unit to_unit",
    "ClosedFormCriterion": "formula log_formula",
    "Optimizer": "ask tell retract abandon predict result pending converged close",
    "PIEI": "log_values",
    "Problem": "num_objectives turn of",
    "Result": "to_frame",
    "Results": "to_frame summary ranks differences curves plot",
    "Step": "model believer best believed_best taken after sample maximize best_of_each top_up",
    "Strategy": "propose choose run define_problem",
}


def skip_member(app, what, name, member, skip, options):
    if what != "class":
        return skip
    owner = app.env.current_document.autodoc_class
    return skip or name not in SHOWN_MEMBERS.get(owner, "").split()


def setup(app):
    app.connect("autodoc-skip-member", skip_member)
