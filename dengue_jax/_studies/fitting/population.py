"""How a region's population enters a model: as a parameter, or as a factor on fractions."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._data.readers.populations import Population, row_populations
from ..._errors import InputError, listing
from ..._model.declaration import INITIAL_PREFIX
from ..._model.equations import Equations
from .columns import CASES, Target, are_whole
from .table import Reports

_PARAMETERS = ("N_h", "N", "population")
_MOST_IN_FRACTIONS = 1.5  # a start such as S = 1, I = 0.01 adds up to a little over 1


class Scaling(NamedTuple):
    people: pd.Series  # for each row of the reports; all NaN if the population plays no part
    counts_people: tuple[bool, ...]  # for each column; the others hold shares
    parameter: str | None = None  # which takes the population
    in_fractions: bool = False
    is_default: bool = False  # nobody gave the population, so it is the model's own

    @property
    def needs_people(self) -> bool:
        return bool(self.people.notna().any())


def scaling_of(
    equations: Equations,
    values: Mapping[str, np.ndarray],
    taken: Collection[str],
    reports: Reports,
    targets: Mapping[str, Target],
    population: Population | None,
) -> Scaling:
    """`values` holds every input, and `taken` names those that the user fixed or freed."""
    model, rows = equations.model, reports.rows
    is_given = population is not None or "population" in rows
    starts = (np.abs(values[INITIAL_PREFIX + x]).sum() for x in _hosts(equations, targets))
    in_fractions = bool(sum(starts) <= _MOST_IN_FRACTIONS)
    parameter = next((x for x in _PARAMETERS if x in model.params and not values[x].ndim), None)
    counts = tuple(
        (x.is_flow and is_given) or not _are_shares(reports.values[column].to_numpy())
        for column, x in targets.items()
    )
    unused = Scaling(pd.Series(np.nan, rows.index), counts, in_fractions=in_fractions)
    if not in_fractions and (parameter is None or parameter in taken):
        if population is None:
            return unused
        raise InputError(
            f"population sets {parameter}, which is also fixed or fitted. Give it one way."
            if parameter
            else f"{model.name} counts people and has no parameter for their number "
            f"({listing(_PARAMETERS)}), so population cannot be used. Add one, or leave it out."
        )
    if is_given:
        people = _given_people(reports, population)
    elif not in_fractions:
        people = pd.Series(float(values[str(parameter)]), rows.index)
    elif equations.edges is None or not any(
        # An observable may do its own scaling.
        count and x.name not in equations.observables
        for count, x in zip(counts, targets.values(), strict=True)
    ):
        return unused
    else:
        raise InputError(
            f"{model.name} is in fractions of the population, so its cases need population "
            "(--population): a number, or a table of regions and populations. To compare the "
            "model's own numbers with the table's, give 1."
        )
    return Scaling(people, counts, None if in_fractions else parameter, in_fractions, not is_given)


def _given_people(reports: Reports, population: Population | None) -> pd.Series:
    rows = reports.rows
    if population is None:
        people = pd.to_numeric(rows["population"], errors="coerce").astype(float)
        if people.isna().all() or not people.dropna().between(0, np.inf, "neither").all():
            raise InputError("The population column of cases must hold numbers above zero.")
        return people
    try:
        return row_populations(rows, population)
    except KeyError:
        if reports.is_dated:
            raise
        raise InputError("Populations by year need dates. Give cases a start and an end.") from None


def _are_shares(values: np.ndarray) -> bool:
    return not are_whole(values) and not (values > 1).any()


def _hosts(equations: Equations, targets: Mapping[str, Target]) -> set[str]:
    """The compartments that flows link to the cases: the humans, and not the mosquitoes."""
    names = {x.name for x in targets.values()}
    if CASES in equations.flow_names:
        names = {CASES}
    links = [({edge.source, edge.target} - {None}, edge.name) for edge in equations.edges or ()]
    hosts = set().union(*(ends for ends, name in links if name in names or ends & names))
    for _ in equations.index:
        hosts = hosts.union(*(ends for ends, _ in links if ends & hosts))
    return {str(name) for name in hosts or equations.index}
