"""Run the manual's examples and notebooks, and put their output and pictures in place.

A `text` block that follows a `sh` or `python` block is that block's output. A file that a page
shows from `figures/` is one that its examples write.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from factorjax.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
_BODY = r"((?:(?!^```).*\n)*)```\n"
#: Its language, its code and any output.
EXAMPLE = re.compile(rf"^```(sh|python)\n{_BODY}(?:\n```text\n{_BODY})?", re.M)


def _commands(code: str) -> list[list[str]]:
    lines = code.replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("factorjax ")]


def has_examples(page: Path) -> bool:
    found = EXAMPLE.findall(page.read_text("utf-8"))
    return any(language == "python" or _commands(code) for language, code, _ in found)


def figures_of(page: Path) -> list[str]:
    """The README shows pictures that other pages make."""
    return re.findall(r"\]\(figures/([\w.-]+)\)", page.read_text("utf-8"))


def run_page(page: Path, folder: Path) -> str:
    """The page with fresh output. Its examples run in order, in the empty `folder`."""
    shutil.copytree(ROOT / "examples", folder / "examples")
    names: dict = {}

    def run(example: re.Match) -> str:
        (language, code, shown), output = example.groups(), io.StringIO()
        with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
            elif any(map(main, _commands(code))):
                raise RuntimeError(f"In {page.name}, this failed:\n{code}{output.getvalue()}")
        if shown is None:
            return example[0]
        return f"```{language}\n{code}```\n\n```text\n{output.getvalue()}```\n"

    with contextlib.chdir(folder):
        return EXAMPLE.sub(run, page.read_text("utf-8"))


def refresh_page(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        page.write_text(run_page(page, Path(folder)), "utf-8")
        for name in figures_of(page):
            shutil.copy(Path(folder, name), ROOT / "docs/figures")


def refresh_notebook(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    place = {"metadata": {"path": path.parent}}
    NotebookClient(notebook, timeout=1800, resources=place, record_timing=False).execute()
    notebook.metadata.pop("widgets", None)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        # That this kernel has no widgets for progress bars is nothing to a reader.
        cell.outputs = [one for one in cell.outputs if "IProgress" not in one.get("text", "")]
        for output in (one for one in cell.outputs if one.get("name") == "stderr"):
            # A warning begins with the path of the kernel's temporary file.
            output.text = re.sub(r"^\S+\.py:\d+: (.*\n)(?:  .*\n)?", r"\1", output.text, flags=re.M)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or [*PAGES, *NOTEBOOKS]:
        if path.suffix == ".ipynb":
            refresh_notebook(path)
        elif has_examples(path):
            refresh_page(path)
        else:
            continue
        print(path.relative_to(ROOT), flush=True)
