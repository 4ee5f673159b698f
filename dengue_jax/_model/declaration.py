"""The one view of a model that the layers above have."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from .._types import Number, Scalar
from .forcing import Forcing
from .quantities import NON_NEGATIVE, Compartment, Namespace, Parameter

INITIAL_PREFIX = "initial_"


@dataclass(frozen=True, eq=False)
class Declaration:
    """All that a `Model` states, at the moment when it is used.

    `function` returns a list of flows or, unless `has_flows`, a dict of derivatives.
    """

    name: str
    description: str
    function: Callable[[Scalar, Namespace, Namespace], object]
    has_flows: bool
    compartments: Mapping[str, Compartment]
    params: Mapping[str, Parameter]
    infected: tuple[str, ...]
    period: float | None
    disease_free: Callable[[Namespace], Mapping[str, Number]] | None
    forcings: tuple[tuple[str, Forcing], ...]
    presets: Mapping[str, Mapping[str, float]]

    @cached_property
    def inputs(self) -> dict[str, Parameter]:
        """All that can be set or swept: the parameters, and `initial_<compartment>`."""
        starts = {}
        for name, compartment in self.compartments.items():
            start = Parameter(compartment.initial, compartment.unit, f"initial {name}")
            starts[INITIAL_PREFIX + name] = (
                replace(start, bounds=NON_NEGATIVE) if self.has_flows else start
            )
        return {**self.params, **starts}
