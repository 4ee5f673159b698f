"""Run the functions of an event once, check what they return, and keep them as jaxprs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from .._errors import InputError, unknown_name
from .._types import Jaxpr, Tree
from .alignment import as_array, shaped
from .declaration import Declaration
from .mistakes import check_arguments
from .snapshots import fresh_jaxpr

ByName = Callable[[Callable[..., object]], Callable[..., object]]


@dataclass(frozen=True)
class TracedEvent:
    """Its jaxprs take what the rates do. `jump` gives the new values of `changes`."""

    jump: Jaxpr
    changes: tuple[str, ...]
    trigger: Jaxpr | None

    @property
    def jaxprs(self) -> list[Jaxpr]:
        return [self.jump] if self.trigger is None else [self.jump, self.trigger]


def traced_event(model: Declaration, name: str, by_name: ByName, arguments: Tree) -> TracedEvent:
    """`by_name` turns a user's function of (t, y, p) into one of `arguments`."""
    event, changes = model.events[name], list[str]()

    def jump(*args: Tree) -> list[Array]:
        values = by_name(event.function)(*args)
        if not isinstance(values, Mapping) or not values:
            raise InputError(
                f"The event {name} must return a dict with the new value of each compartment that "
                f"changes, such as {{{next(iter(model.compartments))!r}: ...}}."
            )
        for key in values.keys() - model.compartments.keys():
            hint = "An event changes compartments; to change a parameter, use model.force."
            raise unknown_name(
                f"compartment in the event {name}:",
                key,
                model.compartments,
                hint if key in model.params else "",
            )
        changes[:] = (key for key in model.compartments if key in values)
        return [
            shaped(f"value of {x} after {name}", values[x], model.compartments[x].dims, model.dims)
            for x in changes
        ]

    def trigger(*args: Tree) -> Array:
        assert event.when is not None
        given = by_name(event.when)(*args)
        value = as_array(f"trigger of {name}", given)
        if jnp.asarray(given).dtype == bool:
            raise InputError(
                f"The trigger of {name} is true or false, but must be a number that rises through "
                "zero: write y.I - p.alarm in place of y.I > p.alarm."
            )
        if value.size != 1:
            raise InputError(
                f"The trigger of {name} must be one number, but has shape {value.shape}. Take its "
                "sum or its maximum, or declare an event for each element."
            )
        return value.reshape(())

    check_arguments(f"the event {name}", event.function)
    jaxpr = fresh_jaxpr(jump, *arguments)[0]
    if event.when is None:
        return TracedEvent(jaxpr, tuple(changes), None)
    check_arguments(f"the trigger of {name}", event.when)
    return TracedEvent(jaxpr, tuple(changes), fresh_jaxpr(trigger, *arguments)[0])
