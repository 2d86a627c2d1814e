"""The pieces of a page. Each escapes the text that it is given."""

import base64
import io
from collections.abc import Callable, Iterable
from html import escape

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from factorjax._version import __version__
from factorjax.tables import Table

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff; max-width: 60rem;
       margin: 0 auto; padding: 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.2rem; margin-top: 2rem; }
nav a { color: #9a3412; margin-right: 1rem; display: inline-block; }
.notes { background: #fff4e0; border-left: 4px solid #c2410c; padding: 0.1rem 1rem;
         margin: 1rem 0; }
.wide { overflow: auto; max-height: 32rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: 0.2rem 0.7rem; border-bottom: 1px solid #d9dee3; }
th { position: sticky; top: 0; background: #fff; }
.figures { display: grid; gap: 1.5rem; margin: 1rem 0;
           grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); }
figure { margin: 0; } img { width: 100%; } figcaption, footer { color: #55616d; font-size: 0.9rem; }
footer { margin-top: 2rem; }
@media (max-width: 36rem) {
  table { font-size: 0.85rem; white-space: normal; overflow-wrap: normal; }
  th, td { padding: 0.2rem 0.35rem; } }
@media print { .wide { max-height: none; overflow: visible; } nav { display: none; } }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def paragraphs(*sentences: str) -> str:
    return "".join(f"<p>{escape(sentence)}</p>" for sentence in sentences)


def lines(texts: Iterable[str]) -> str:
    return f"<p>{'<br>'.join(map(escape, texts))}</p>"


def notes(sentences: Iterable[str]) -> str:
    inside = paragraphs(*sentences)
    return inside and f'<div class="notes">{inside}</div>'


def table(columns: Table, heading: str | None = None) -> str:
    above = f"<p><b>{escape(heading)}</b></p>" if heading else ""
    return f'{above}<div class="wide">{columns.html()}</div>'


def figure(draw: Callable[[Axes], object], caption: str) -> str:
    canvas, image = Figure(figsize=(5.4, 4), layout="constrained"), io.BytesIO()
    draw(canvas.subplots())
    canvas.savefig(image, format="png", dpi=130, metadata={"Software": None})
    source, caption = base64.b64encode(image.getvalue()).decode(), escape(caption)
    picture = f'<img alt="{caption}" src="data:image/png;base64,{source}">'
    return f"<figure>{picture}<figcaption>{caption}</figcaption></figure>"


def figures(drawn: Iterable[str]) -> str:
    return f'<div class="figures">{"".join(drawn)}</div>'


def page(title: str, opening: str, sections: dict[str, str]) -> str:
    """`opening` and the sections' bodies are HTML already."""
    numbered = [(k, escape(heading), body) for k, (heading, body) in enumerate(sections.items())]
    links = "".join(f'<a href="#s{k}">{heading}</a> ' for k, heading, _ in numbered)
    bodies = "".join(f'<h2 id="s{k}">{heading}</h2>{body}' for k, heading, body in numbered)
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>"
        f"<h1>{escape(title)}</h1>{opening}<nav>{links}</nav>{bodies}"
        f"<footer>Made with factorjax {__version__}.</footer></body></html>\n"
    )
