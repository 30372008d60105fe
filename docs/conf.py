"""Sphinx's settings for `make docs`. The pages are Markdown that reads as well in the repository.

The site must load nothing from another host, so equations are plain Unicode and need no MathJax.
"""

import re
from pathlib import Path

import musik

ROOT = Path(__file__).resolve().parent.parent
# The site's pages whose text lies above this folder.
OUTSIDE = {"index": "README.md", "changelog": "CHANGELOG.md"}

project, release = "MusIK", musik.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["tools"]
smartquotes = False  # It would turn the two hyphens of a flag into a dash.
myst_heading_anchors = 4

autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_custom_sections = [("Columns", "params_style")]
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"
musik.Lab.__name__ = "Lab"  # Or autodoc would only call it an alias.

html_theme = "furo"
html_title = f"MusIK {release}"
html_static_path, html_css_files = ["tools/static"], ["manual.css"]
html_show_search_summary = False  # A browser lets no page on disk fetch another.
html_copy_source = html_show_copyright = False


def _rebased(link: re.Match[str]) -> str:
    """A link from the repository's root, as seen from docs/."""
    target = link[1]
    return f"]({target.removeprefix('docs/') if target.startswith('docs/') else f'../{target}'}"


def _read(app: object, page: str, source: list[str]) -> None:
    if page in OUTSIDE:
        text = (ROOT / OUTSIDE[page]).read_text()
        source[0] = re.sub(r"\]\((?!\w+:|#)([^)]+)", _rebased, text) + "\n" + source[0]
    for name, file in OUTSIDE.items():
        source[0] = source[0].replace(f"](../{file}", f"]({name}.md")


def setup(app) -> None:
    app.connect("source-read", _read)
