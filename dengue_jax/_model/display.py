"""Show a model in a terminal and in a notebook."""

import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import listing
from .._text import table
from .._types import Dims
from .declaration import Declaration
from .equations import Equations

Section = tuple[str, Sequence[str], list[list[str]]]


def _number(value: Any) -> str:
    if callable(value):
        return "from parameters"
    numbers = np.asarray(list(value.values()) if isinstance(value, dict) else value, float)
    low, high = numbers.min(), numbers.max()
    return f"{low:.7g}" if low == high else f"{low:.4g} to {high:.4g}"


def _with_dims(name: str, dims: Dims | None) -> str:
    return f"{name}[{', '.join(dims)}]" if dims else name


def _range(low: float, high: float) -> str:
    if high == math.inf:
        return "any" if low == -math.inf else f">= {low:g}"
    return f"{low:g} to {high:g}"


def _sections(equations: Equations) -> list[Section]:
    model = equations.model
    compartments = [
        [
            _with_dims(name, c.dims),
            _number(c.initial),
            c.unit,
            "yes" if name in model.infected else "",
            c.meaning,
        ]
        for name, c in model.compartments.items()
    ]
    flows = [
        [
            f"transfer along {e.along}" if e.along else e.kind,
            e.source or "",
            e.target or "",
            e.name or "",
        ]
        for e in equations.edges or ()
    ]
    dims = [[dim, str(len(labels)), listing(labels, 6)] for dim, labels in model.dims.items()]
    observables = [
        [_with_dims(key, x.dims), x.unit, x.meaning] for key, x in model.observables.items()
    ]
    params = [
        [_with_dims(name, p.dims), _number(p.default), p.unit, _range(*p.bounds), p.meaning]
        for name, p in model.params.items()
    ]
    forcings = [[name, type(forcing).__name__.lower()] for name, forcing in model.forcings]
    events = [
        [name, ", ".join(x.changes), "on its trigger" if x.trigger else f"from day {name}_start"]
        for name, x in equations.events.items()
    ]
    presets = [
        [name, ", ".join(f"{key}={_number(value)}" for key, value in values.items())]
        for name, values in model.presets.items()
    ]
    sections: list[Section] = [
        ("Dims", ["name", "size", "labels"], dims),
        ("Compartments", ["name", "initial", "unit", "infected", "meaning"], compartments),
        ("Flows", ["kind", "from", "to", "name"], flows),
        ("Observables", ["name", "unit", "meaning"], observables),
        ("Parameters", ["name", "default", "unit", "range", "meaning"], params),
        ("Forcing", ["parameter", "follows"], forcings),
        ("Events", ["name", "changes", "happens"], events),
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
