"""A hook for MkDocs that makes a page of each notebook, with its stored output."""

import json
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

NOTEBOOKS = sorted(
    (Path(__file__).parents[2] / "notebooks").glob("*.ipynb"),
    key=lambda path: int(path.stem.partition("-")[0]),
)


def _output(output: dict) -> str:
    data = output.get("data", {"text/plain": output.get("text", "")})
    if "image/png" in data:
        return f"![A figure](data:image/png;base64,{data['image/png'].strip()})"
    return f"```text\n{''.join(data['text/plain']).rstrip()}\n```"


def _page(path: Path) -> str:
    parts = []
    for cell in json.loads(path.read_text())["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        shown = "\n\n".join(map(_output, cell.get("outputs", ())))
        # A stream may be stored a line at a time.
        parts.append(shown.replace("\n```\n\n```text\n", "\n"))
    return "\n\n".join(parts)


def on_config(config: MkDocsConfig) -> None:
    config.nav.insert(2, {"Notebooks": [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    for path in NOTEBOOKS:
        files.append(File.generated(config, f"notebooks/{path.stem}.md", content=_page(path)))


def on_page_markdown(markdown: str, **_: object) -> str:
    """In the repository a link leads to the notebook itself, and on the site to its page."""
    for path in NOTEBOOKS:
        markdown = markdown.replace(f"../notebooks/{path.name}", f"notebooks/{path.stem}.md")
    return markdown
