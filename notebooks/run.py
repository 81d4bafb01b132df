"""Execute notebooks and store their output: those named, or else all."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def executed(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    return notebook


def without_progress(notebook):
    """A slow solve rewrites one line of standard error, which means nothing once it is stored."""
    is_progress = lambda output: output.get("name") == "stderr" and "\r" in output.text
    for cell in (cell for cell in notebook.cells if "outputs" in cell):
        cell.outputs = [output for output in cell.outputs if not is_progress(output)]
    return notebook


if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        nbformat.write(without_progress(executed(path)), path)
