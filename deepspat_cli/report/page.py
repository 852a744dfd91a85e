"""The report: one HTML file with its figures inside, and no scripts."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from importlib.resources import files
from typing import NamedTuple

import jinja2
import pandas as pd

from deepspat_cli.data.cells import cell
from deepspat_cli.models.base import Finding
from deepspat_cli.version import VERSION

SCORES = (
    "Scores are of held-out data, pooled over any folds. Lower is better, except that a "
    "log-likelihood and an AUC should be high, and coverage_95 near 0.95."
)


class Section(NamedTuple):
    title: str
    caption: str = ""
    tables: Sequence[pd.DataFrame] = ()
    image: bytes | None = None
    """A PNG."""
    listing: str = ""
    findings: Sequence[Finding] = ()
    parts: Sequence[Section] = ()


def render(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {
        "cell": cell,
        "pieces": _pieces,
        "base64": lambda png: base64.b64encode(png).decode(),
    }
    template = environment.from_string(files(__package__).joinpath("page.html").read_text())
    return template.render(title=title, subtitle=subtitle, sections=sections, version=VERSION)


def _pieces(text: str) -> list[str]:
    """Every second one was between backticks."""
    return text.split("`") if text.count("`") % 2 == 0 else [text]
