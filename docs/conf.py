"""The manual as a site. In the project's root: sphinx-build --fail-on-warning --conf-dir docs . build/site

A link to a page, heading or file that does not exist is a warning, and so fails the build.
"""

import re
from pathlib import Path

from magistan import __version__

project, release = "magistan", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc"]
root_doc = "README"
include_patterns = ["README.md", "docs/**.md", "docs/**.rst", "examples/**README.md"]
exclude_patterns = [".*", "build", "dist"]
myst_heading_anchors = 6  # as GitHub makes them
default_role = "code"
autodoc_member_order, autodoc_typehints = "bysource", "none"
suppress_warnings = ["misc.highlighting_failure"]  # an excerpt may have … for a value
html_theme, html_title = "furo", "magistan"
html_copy_source = html_show_copyright = False

SECTIONS = {
    "Guides": "docs/guides/",
    "Reference": "docs/reference/",
    "Background": "docs/background/",
    "Examples": "examples/",
}


def add_contents(app, name, source):
    """List every page in the sidebar, in the order of the README's table."""
    if name == root_doc:
        listed = re.findall(r"^\| \[[^]]*\]\(([\w/-]+)\.md\)", source[0], re.MULTILINE)
        pages = sorted(app.env.found_docs, key=lambda page: ([*listed, page].index(page), page))
        for caption, folder in SECTIONS.items():
            own = "\n".join(page for page in pages if page.startswith(folder))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{own}\n```\n"


def add_index(app, error):
    if not error:
        Path(app.outdir, "index.html").write_bytes(Path(app.outdir, f"{root_doc}.html").read_bytes())


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("build-finished", add_index)
