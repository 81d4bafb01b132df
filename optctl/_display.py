"""Short displays, for a terminal and for a notebook."""

import html
import importlib
from types import ModuleType

import numpy as np


def shown(value: object) -> str:
    """An array or a dict of them, in a line."""
    if isinstance(value, dict):
        return ", ".join(f"{name} = {shown(each)}" for name, each in value.items())
    try:
        return np.array2string(np.asarray(value), precision=8, threshold=8, edgeitems=2)
    except TypeError:
        return "traced"


class Displayed:
    """Shows the rows that `_summary` gives, under the name of the class."""

    def _summary(self) -> dict[str, str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        indented = {k: v.replace("\n", "\n" + " " * 15) for k, v in self._summary().items()}
        rows = (f"  {key:12} {text}" for key, text in indented.items() if text)
        return "\n".join([type(self).__name__, *rows])

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left;white-space:pre-line">{1}</{0}>'.format
        body = "".join(
            f"<tr>{cell('th', html.escape(key))}{cell('td', html.escape(text))}</tr>"
            for key, text in self._summary().items()
            if text
        )
        return f"<table><caption>{type(self).__name__}</caption>{body}</table>"


def optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(f"Install {package}, or optctl with its '{extra}' extra.") from error
