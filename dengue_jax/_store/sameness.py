"""Decide from their recipes whether a store holds the sweep that is about to run."""

import json
from collections.abc import Iterator

from .._errors import listing
from .layout import Json, Layout
from .store import Store

_KINDS = {"grid": "grid axis ", "params": "parameter ", "forcings": "forcing "}
_EQUATIONS = ("equations", "hashes")
_MOST_NAMED = 6
_LONGEST_VALUE = 120  # characters


def check_same_sweep(store: Store, layout: Layout) -> None:
    """Raise if it is surely another sweep. The equations may still be `in_doubt`."""
    old, new = store.recipe, json.loads(layout.attrs["recipe"])
    # A higher limit is allowed, and the default limit follows the other settings.
    if new["max_steps"] > old["max_steps"] or any(
        old.get(key) != new.get(key) for key in ("days", "dt", "max_step")
    ):
        new["max_steps"] = old["max_steps"]
    changed, _ = _compare_equations(old, new)
    differences = [f"the model's equations differ in their {listing(changed)}"] if changed else []
    differences += _differences(old, new | {key: old.get(key) for key in _EQUATIONS})
    if not differences and store.manifest.variables.keys() != layout.variables.keys():
        differences.append(f"its variables are {listing(store.manifest.variables)}")
    for name in () if differences else layout.variables:
        there, here = store.chunks_of(name).shape, layout.grid_shape + layout.extra_shape(name)
        if there != here:
            differences.append(f"{name} has the shape {there} there and {here} here")
    if differences:
        raise store.holds_another("; ".join(differences[:_MOST_NAMED]))


def in_doubt(store: Store, layout: Layout) -> bool:
    """Whether hashes cannot vouch for the equations, or another release computed the points."""
    old, new = store.recipe, json.loads(layout.attrs["recipe"])
    releases = {x.get("hashes", {}).get("traced_by", "").partition(",")[0] for x in (old, new)}
    return len(releases) > 1 or _compare_equations(old, new)[1]


def _compare_equations(old_recipe: Json, new_recipe: Json) -> tuple[list[str], bool]:
    """The parts that have surely changed, and whether any other may have."""
    old, new = old_recipe.get("hashes", {}), new_recipe["hashes"]
    if old.get("scheme") != new["scheme"]:
        return [], True
    changed, doubt = [], False
    for name, here in new["parts"].items():
        there = old["parts"].get(name, here)  # if it lacks one, its outputs cannot have used it
        if there["value"] == here["value"]:
            doubt |= "calls_python" in here
        elif old["traced_by"] != new["traced_by"] and there["operations"] != here["operations"]:
            doubt = True  # an upgrade may have changed how a function such as jnp.interp is built
        else:
            changed.append(name)
    return changed, doubt


def _differences(old: Json, new: Json, kind: str = "") -> Iterator[str]:
    for key in dict.fromkeys([*old, *new]):
        there, here = old.get(key), new.get(key)
        if there != here and isinstance(there, dict) and isinstance(here, dict):
            yield from _differences(there, here, f"{kind}{key}: " if kind else _KINDS[key])
        elif there != here:
            yield f"{kind}{key} is {_brief(there)} there and {_brief(here)} here"


def _brief(value: object) -> str:
    text = "not given" if value is None else "given" if isinstance(value, dict) else str(value)
    return text if len(text) <= _LONGEST_VALUE else f"{text[:_LONGEST_VALUE]}..."
