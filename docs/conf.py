"""Sphinx's settings. The pages are plain Markdown, so what only a site needs is added here."""

import re
import tomllib
from pathlib import Path

PYPROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))

project = PYPROJECT["project"]["name"]
release = PYPROJECT["project"]["version"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

add_module_names = False
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = False


def contents(text):
    """The pages that an index lists, as a hidden table of contents for each of its sections."""
    trees = []
    for section in re.split(r"^(?=## )", text, flags=re.MULTILINE):
        pages = re.findall(r"^- .*\]\((\S+)\.md\)$", section, flags=re.MULTILINE)
        caption = re.findall(r"^## (.*)", section)
        if pages:
            options = [":hidden:", *(f":caption: {words}" for words in caption)]
            trees.append("\n".join(["```{toctree}", *options, *pages, "```"]))
    return trees


def scripts(text):
    """The demos that a page links to, in full."""
    paths = re.findall(r"\]\((\S+/demos/\w+\.py)\)", text)
    return [f"```{{literalinclude}} {path}\n```" for path in paths]


def complete_page(app, name, source):
    additions = contents(source[0]) if name.endswith("index") else scripts(source[0])
    source[0] = "\n\n".join([source[0], *additions])


def setup(app):
    app.connect("source-read", complete_page)
