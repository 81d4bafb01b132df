"""Execute notebooks and store their output: those named, or else all."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def executed(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    return notebook


if __name__ == "__main__":
    for path in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        nbformat.write(executed(path), path)
