"""Show a model in a terminal and in a notebook."""

import html
import math
from collections.abc import Sequence
from typing import Any

from .._text import table
from .declaration import Declaration
from .equations import Equations

Section = tuple[str, Sequence[str], list[list[str]]]


def _number(value: Any) -> str:
    return "from parameters" if callable(value) else f"{float(value):.7g}"


def _range(low: float, high: float) -> str:
    if high == math.inf:
        return "any" if low == -math.inf else f">= {low:g}"
    return f"{low:g} to {high:g}"


def _sections(equations: Equations) -> list[Section]:
    model = equations.model
    compartments = [
        [name, _number(c.initial), c.unit, "yes" if name in model.infected else "", c.meaning]
        for name, c in model.compartments.items()
    ]
    flows = [[e.kind, e.source or "", e.target or "", e.name or ""] for e in equations.edges or ()]
    params = [
        [name, _number(p.default), p.unit, _range(*p.bounds), p.meaning]
        for name, p in model.params.items()
    ]
    forcings = [[name, type(forcing).__name__.lower()] for name, forcing in model.forcings]
    presets = [
        [name, ", ".join(f"{key}={_number(value)}" for key, value in values.items())]
        for name, values in model.presets.items()
    ]
    sections: list[Section] = [
        ("Compartments", ["name", "initial", "unit", "infected", "meaning"], compartments),
        ("Flows", ["kind", "from", "to", "name"], flows),
        ("Parameters", ["name", "default", "unit", "range", "meaning"], params),
        ("Forcing", ["parameter", "follows"], forcings),
        ("Presets", ["name", "values"], presets),
    ]
    return [section for section in sections if section[2]]


def _heading(model: Declaration) -> str:
    return f"{model.name}: {model.description}" if model.description else model.name


def as_text(equations: Equations) -> str:
    parts = [f"{title}\n{table(header, rows, 2)}" for title, header, rows in _sections(equations)]
    return "\n\n".join([_heading(equations.model), *parts])


def as_html(equations: Equations) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        inner = (f'<{tag} style="text-align:left">{html.escape(x)}</{tag}>' for x in cells)
        return f"<tr>{''.join(inner)}</tr>"

    tables = [
        f"<table><caption>{title}</caption>{row('th', header)}"
        f"{''.join(row('td', cells) for cells in rows)}</table>"
        for title, header, rows in _sections(equations)
    ]
    return f"<div><p><b>{html.escape(_heading(equations.model))}</b></p>{''.join(tables)}</div>"
