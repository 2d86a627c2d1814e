"""Adds to the site what lives outside docs/: the README, the examples' page and the notebooks."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter
from traitlets.config import Config

ROOT = Path(__file__).parents[1]
#: Links as the repository needs them, and as the site does.
_LINKS = {
    r"\]\(docs/": "](",
    r"\]\(\.\./README\.md": "](index.md",
    r"\]\((?:\.\./)?notebooks/(\w+)\.ipynb\)": r"](notebook-\1.md)",
    r"\]\((?:\.\./)?examples/README\.md": "](examples.md",
}


def on_files(files: Files, config: Any) -> Files:
    copied = {"index.md": "README.md", "examples.md": "examples/README.md"}
    copied["CITATION.cff"] = "CITATION.cff"
    found: dict[str, Any] = {name: (ROOT / own).read_text("utf-8") for name, own in copied.items()}
    plain = {"NbConvertBase": {"display_data_priority": ["image/png", "text/plain"]}}
    exporter = MarkdownExporter(config=Config(plain))
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        page, made = exporter.from_filename(str(path), {"unique_key": path.stem})
        found |= {f"notebook-{path.stem}.md": page, **made.get("outputs", {})}
    for name, content in found.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    for pattern, replacement in _LINKS.items():
        markdown = re.sub(pattern, replacement, markdown)
    return markdown
