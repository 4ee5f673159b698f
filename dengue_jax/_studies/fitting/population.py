"""How a region's population enters a model: as a parameter, or as a factor on fractions."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import pandas as pd

from ..._data.readers.populations import Population, row_populations
from ..._errors import InputError, listing
from ..._model.declaration import INITIAL_PREFIX
from ..._model.equations import Equations

FLOW = "cases"
_PARAMETERS = ("N_h", "N", "population")
_MOST_IN_FRACTIONS = 1.5  # a start such as S = 1, I = 0.01 adds up to a little over 1


class Scaling(NamedTuple):
    people: pd.Series  # for each row of the cases; all NaN if the population plays no part
    parameter: str | None = None  # which takes the population
    in_fractions: bool = False

    @property
    def needs_people(self) -> bool:
        return self.in_fractions or self.parameter is not None


def check_has_cases(equations: Equations) -> None:
    if FLOW not in equations.flow_names:
        raise InputError(
            f"{equations.model.name} has no flow named {FLOW!r} to compare with the counts. Name "
            "the flow that is reported, as in dj.infection('S', 'I', rate, name='cases')."
        )


def scaling_of(
    equations: Equations,
    values: Mapping[str, float],
    taken: Collection[str],
    rows: pd.DataFrame,
    population: Population | None,
) -> Scaling:
    """`values` holds every input, and `taken` names those that the user fixed or freed."""
    model = equations.model
    in_fractions = sum(values[INITIAL_PREFIX + x] for x in _hosts(equations)) <= _MOST_IN_FRACTIONS
    parameter = next((name for name in _PARAMETERS if name in model.params), None)
    unused = Scaling(pd.Series(float("nan"), rows.index))
    if not in_fractions and (parameter is None or parameter in taken):
        if population is None:
            return unused
        raise InputError(
            f"population sets {parameter}, which is also fixed or fitted. Give it one way."
            if parameter
            else f"{model.name} counts people and has no parameter for their number "
            f"({listing(_PARAMETERS)}), so population cannot be used. Add one, or leave it out."
        )
    if population is not None:
        people = row_populations(rows, population)
    elif "population" in rows:
        people = pd.to_numeric(rows["population"], errors="coerce").astype(float)
        if people.isna().all() or not people.dropna().between(0, float("inf"), "neither").all():
            raise InputError("The population column of cases must hold numbers above zero.")
    elif in_fractions:
        raise InputError(
            f"{model.name} is in fractions of the population, so its cases need population "
            "(--population): a number, or a table of regions and populations."
        )
    else:
        people = pd.Series(values[str(parameter)], rows.index)
    return Scaling(people, None if in_fractions else parameter, in_fractions)


def _hosts(equations: Equations) -> set[str]:
    """The compartments that flows link to the cases: the humans, and not the mosquitoes."""
    links = [({edge.source, edge.target} - {None}, edge.name) for edge in equations.edges or ()]
    hosts = set().union(*(ends for ends, name in links if name == FLOW))
    for _ in equations.index:
        hosts = hosts.union(*(ends for ends, _ in links if ends & hosts))
    return {str(name) for name in hosts}
