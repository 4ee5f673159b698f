"""Show a model in a terminal and in a notebook."""

import html
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import listing
from .._text import table
from .._types import Dims
from .declaration import INITIAL_PREFIX, Declaration
from .diagram import as_svg, declared_edges
from .equations import Equations
from .latex import as_latex

Section = tuple[str, Sequence[str], list[list[str]]]

_LONGEST_LATEX = 50_000  # characters; a browser takes seconds to typeset more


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
    compartments = []
    for name in model.wholes:
        entry, stages = (
            model.observables.get(name) or model.compartments[name],
            model.stages_of(name),
        )
        compartments.append(
            [
                _with_dims(name, entry.dims) + f" in {len(stages)} stages" * (name in model.stages),
                _number(model.inputs[INITIAL_PREFIX + name].default),
                entry.unit,
                "yes" if stages[0] in model.infected else "",
                entry.meaning,
            ]
        )
    flows = [
        [
            f"transfer along {e.along}" if e.along else e.kind,
            e.source or "",
            e.target or "",
            e.name or "",
        ]
        for e in declared_edges(equations)
    ]
    flows += [
        [f"event {name}", x.compartment * (x.sign < 0), x.compartment * (x.sign > 0), x.name]
        for name, event in model.events.items()
        for x in event.flows
    ]
    dims = [[dim, str(len(labels)), listing(labels, 6)] for dim, labels in model.dims.items()]
    observables = [
        [_with_dims(key, x.dims), x.unit, x.meaning]
        for key, x in model.observables.items()
        if key not in model.stages
    ]
    params = [
        [_with_dims(name, p.dims), _number(p.default), p.unit, _range(*p.bounds), p.meaning]
        for name, p in model.params.items()
        if name not in {INITIAL_PREFIX + x for x in model.stages}
    ]
    forcings = [[name, type(forcing).__name__.lower()] for name, forcing in model.forcings]
    events = [
        [
            name,
            ", ".join((x.of_totals or x).changes),
            "on its trigger" if x.trigger else f"from day {name}_start",
        ]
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
    latex = as_latex(equations)
    shown = f"$${html.escape(latex, quote=False)}$$"
    if len(latex) > _LONGEST_LATEX:
        shown = "The equations are too long to show here; to_latex() gives them."
    # A notebook would typeset whatever stands between two dollar signs in a user's text.
    as_typed = '<div class="tex2jax_ignore mathjax_ignore">{}</div>'.format
    heading = f"<p><b>{html.escape(_heading(equations.model))}</b></p>"
    above, below = as_typed(heading + as_svg(equations)), as_typed("".join(tables))
    return f"<div>{above}<div>{shown}</div>{below}</div>"
