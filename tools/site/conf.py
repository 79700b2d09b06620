"""Sphinx's settings for `make docs`.

The source is the whole repository, so a link means the same on the site and in a clone. The README is the home page,
and its table of pages is the navigation: a page that it leaves out fails the build.
"""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

project = html_title = "coxpois"
extensions = ["myst_parser"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md", "data_schema/*.md"]
exclude_patterns = [".*", "site", "demo"]
myst_heading_anchors = 4
smartquotes = False  # or --flag in prose becomes a dash

html_theme = "furo"
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
html_copy_source = html_show_copyright = html_show_sphinx = html_use_index = False


def navigation(readme: str) -> str:
    """A hidden table of contents for each part of the README's table of pages."""
    parts: dict[str, list[str]] = {}
    for part, links in re.findall(r"^\|([^|]*)\|( \[[^|]*)\|", readme.partition("\n## Manual\n")[2], re.MULTILINE):
        if caption := part.strip(" *"):
            pages = parts[caption] = []
        pages += [f"{title.replace('`', '')} <{path}>" for title, path in re.findall(r"\[(.*?)\]\((.*?)\.md\)", links)]
    return "".join(
        "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```\n"])
        for caption, pages in parts.items()
    )


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    if page == root_doc:
        source[0] += navigation(source[0])


def add_home_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_navigation)
    app.connect("build-finished", add_home_page)
