"""What in a model each column of the data is a report of."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, listing, unknown_name
from ..._model.elements import InputTable
from ..._model.equations import Equations
from ..._model.quantities import Parameter

CASES = "cases"


class Target(NamedTuple):
    """A flow is summed over each period. A compartment or observable is read on its last day."""

    name: str
    is_flow: bool
    elements: tuple[int, ...] = (0,)  # those to add up, in the flattened array


def targets_of(equations: Equations, observed: object) -> dict[str, Target]:
    """By column."""
    model = equations.model
    if observed is None:
        if CASES not in equations.flow_names:
            raise InputError(
                f"{model.name} has no flow named {CASES!r} to compare with the counts. Name the "
                "flow that is reported, as in dj.infection('S', 'I', rate, name='cases'), or say "
                "what is with observed={column: name}."
            )
        observed = {CASES: CASES}
    elif isinstance(observed, str):
        observed = {CASES: observed}
    if not isinstance(observed, Mapping) or not observed:
        raise InputError(
            "observed must tie each column to a flow, compartment or observable, as in "
            f"observed={{'cases': 'cases', 'in_hospital': 'H'}}, but is {observed!r:.60}."
        )
    for column in observed:
        if not isinstance(column, str) or not column.strip() or set(column) & set("/\\"):
            raise InputError(
                f"The column {column!r} needs a name that can be a variable's: text, with no "
                "slash. Rename it."
            )
    return {column: _target(equations, text) for column, text in observed.items()}


def _target(equations: Equations, text: object) -> Target:
    levels, flows = [*equations.index, *equations.observables], equations.flow_names
    name = text.partition("[")[0] if isinstance(text, str) else None
    if name is None or name not in (*levels, *flows):
        hint = (
            f"observed= takes {{column: name}}. Named flows: {listing(flows) or 'none'}. "
            f"Compartments and observables: {listing(levels)}."
        )
        raise unknown_name("flow, compartment or observable", text, [*flows, *levels], hint)
    if name in levels and name in flows:
        raise InputError(f"{name} is both a flow and a compartment or observable. Rename one.")
    dims, labels = equations.dims_of(name), equations.model.dims
    if element := InputTable({name: Parameter(0.0, dims=dims)}, labels).element(text):
        return Target(name, name in flows, tuple(np.flatnonzero(element.mask).tolist()))
    if text != name:
        raise InputError(f"{text!r} is not a name. Write an element as {name}[label].")
    if dims:
        raise InputError(
            f"{name} is an array by {' and '.join(dims)}, and a column is one number at a time. "
            f"Tie each column to an element, as in observed={{column: "
            f"'{name}[{labels[dims[0]][0]}]'}}, or to the total, '{name}[:]'."
        )
    return Target(name, name in flows)


def are_whole(values: np.ndarray) -> bool:
    known = values[~np.isnan(values)]
    return bool((known == np.round(known)).all())
