"""One self-contained HTML file. It has no script, and loads nothing."""

from __future__ import annotations

import base64
import html
import platform
from collections.abc import Mapping, Sequence
from importlib import metadata

from bayes_psem.errors import printable
from bayes_psem.report.document import Section, as_html
from bayes_psem.version import __version__

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem }
h1 { font-size: 1.5rem }
h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; border-bottom: 1px solid #ddd }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block;
        overflow-x: auto }
th, td { padding: .15rem .7rem; white-space: pre } th { border-bottom: 1px solid #888 }
tbody tr:nth-child(even) { background: #f5f7f9 } img { max-width: 100% }
pre { background: #f5f7f9; padding: .8rem; overflow-x: auto }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _image(title: str, svg: bytes) -> str:
    source = "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
    return f'<h2>{title}</h2>\n<img alt="{title}" src="{source}">'


def versions() -> dict[str, str]:
    """Of what the numbers depend on."""
    names = ("numpy", "scipy", "pandas", "pymc", "nutpie", "arviz")
    found = {"bayes_psem": __version__, "Python": platform.python_version()}
    return found | {name: metadata.version(name) for name in names}


def page(sections: Sequence[Section], figures: Mapping[str, bytes], text: str) -> str:
    """The first section and figure lead; then the other sections and figures, and the model."""
    first, *others = (_image(title, svg) for title, svg in figures.items())
    lines = "\n".join(printable(line.expandtabs()) for line in text.splitlines())
    parts = [
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>Path model</title><style>{_STYLE}</style></head><body>\n<h1>Path model</h1>",
        as_html(sections[:1], "h2"),
        first,
        as_html(sections[1:], "h2"),
        *others,
        f"<h2>Model</h2>\n<pre>{html.escape(lines)}</pre>",
        "<h2>Versions</h2>\n<p>"
        + html.escape(", ".join(f"{k} {v}" for k, v in versions().items()))
        + "</p>",
        "</body></html>\n",
    ]
    return "\n".join(parts)
