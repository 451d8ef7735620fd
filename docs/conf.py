"""Sphinx builds the manual from the README and docs/, with the README as its first page."""

import re

project = html_title = "ispec"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "benchmarks/*.md"]
html_theme = "furo"
html_show_copyright = False
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True


def _add_contents(app, name, source):
    """The README's table of pages is also the site's menu, so the Markdown needs no directive."""
    if name == root_doc:
        pages = re.findall(r"^\| \[[^]]+\]\(([\w/-]+)\.md\) \|", source[0], re.MULTILINE)
        pages += ["benchmarks/results", "benchmarks/speed"]
        source[0] += "\n\n```{toctree}\n:hidden:\n" + "\n".join(pages) + "\n```\n"


def setup(app):
    app.connect("source-read", _add_contents)
