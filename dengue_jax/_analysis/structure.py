"""Facts about a model that are settled before compiling: its period and conservation laws."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from .._errors import InputError
from .._ir.jaxprs import switches
from .._model.dims import join
from .._model.equations import Equations
from .._model.forcing import YEAR
from .._tracing import precision
from .._types import Law
from .impulses import event_periods, kept_by_events
from .laws import default_values, laws_in, population_laws

Given = Mapping[str, Any]  # for each input, its fixed or its swept values
MOST_IN_A_MATRIX = 1000  # states, for what needs a dense matrix: 64 MB a thread, and n^3 work
_QUICK_TO_SEARCH = 200  # states; the search for totals is a singular value decomposition
_ARRAY_SAMPLES = 16  # at a time, since each holds every array parameter
_DAYS_TRIED = 4000  # at which equations must be exactly the same, to count as constant
_LONGEST_PERIOD = 40 * YEAR
_REPEATS = 1e-6  # the relative difference after a period that rounding of a late time can make


def _forcing_periods(equations: Equations, values: Given) -> list[tuple[str, list[float] | None]]:
    forcings = equations.schedule({**equations.model.params, **values}).forcings
    return [(name, forcing.periods(numbers)) for name, forcing, numbers in forcings]


def one_off_forcing(equations: Equations, values: Given) -> str:
    """The first parameter whose forcing does not repeat; empty if there is none."""
    return next((name for name, x in _forcing_periods(equations, values) if x is None), "")


def with_period(equations: Equations, values: Given, output: str) -> Equations:
    """Fill in the common period of all that repeats, for the `values` being swept."""
    periods = event_periods(equations, values)
    if equations.reads_time and (period := equations.model.period):
        _check_repeats(equations.exact, defaults_of(equations))
        periods.append(period)
    periods += [x for _, own in _forcing_periods(equations, values) for x in own or ()]
    return replace(equations, period=_common_period(periods, output) if periods else None)


def is_seasonal(equations: Equations, zeros: frozenset[str]) -> bool:
    """Whether anything varies in time or happens, while the parameters in `zeros` are zero."""
    if equations.events or equations.forcings:
        return True
    return equations.reads_time and _reads_time(equations.exact, zeros, defaults_of(equations))


@lru_cache(64)
def _reads_time(equations: Equations, zeros: frozenset[str], _defaults: Hashable) -> bool:
    jumps = switches(equations.jaxpr, equations.time_marks(), wraps=True)
    if any(on_time for _, on_time in jumps):  # which samples may miss
        return True
    t, *rest = _samples(equations, zeros)
    first, rng = _probe(equations)(t, *rest), np.random.default_rng(1)
    others = (rng.uniform(0, 10 * YEAR, len(t)) for _ in range(_DAYS_TRIED // len(t) + 1))
    return not all(np.array_equal(first, _probe(equations)(x, *rest)) for x in others)


def _common_period(periods: list[float], output: str) -> float:
    if len(set(periods)) == 1:
        return periods[0]
    exact = [Fraction(period).limit_denominator(10_000) for period in periods]
    common = math.lcm(*(x.numerator for x in exact)) / math.gcd(*(x.denominator for x in exact))
    if common > _LONGEST_PERIOD:
        shown = ", ".join(f"{period:g}" for period in sorted(set(periods))[:6])
        raise InputError(
            f"{output} needs periodic forcing, but periods of {shown} days do not repeat together "
            f"within {_LONGEST_PERIOD / YEAR:g} years. Use divisors of a year, such as 365/12."
        )
    return common


def defaults_of(equations: Equations) -> Hashable:
    """To key a verdict that is reached by sampling. Equations are equal whatever their defaults."""
    inputs = equations.model.inputs.values()
    return tuple(
        (callable(x.default) or np.asarray(x.default, float).tobytes(), *x.bounds) for x in inputs
    )


def scattered_states(rng: np.random.Generator, size: float, count: int, width: int) -> np.ndarray:
    """States at which to test for conserved totals, over many sizes up to beyond `size`.

    Within a state the components are alike, or the rounding of a large one would hide a total.
    """
    return size * 10 ** (rng.uniform(-7, 1, (count, 1)) + rng.uniform(-1, 0, (count, width)))


def _samples(equations: Equations, zeros: frozenset[str]) -> list[np.ndarray]:
    """Arguments for the model's function, scattered about its defaults and over many sizes."""
    model, rng = equations.model, np.random.default_rng(0)
    count = _ARRAY_SAMPLES if equations.has_arrays else 60 + 6 * equations.size
    defaults = default_values(equations)
    size = max(np.abs(x).max() for x in equations.initial(defaults)) or 1.0
    states = _by_compartment(equations, scattered_states(rng, float(size), count, equations.size))
    params = []
    for name, parameter in model.params.items():
        typical = np.where(defaults[name] == 0, 0.1, defaults[name])
        values = rng.uniform(0.5, 1.5, (count, *typical.shape)) * typical
        params.append(np.clip(values, *parameter.bounds) * (name not in zeros))
    return [rng.uniform(0, 10 * YEAR, count), *states, *params]


def _by_compartment(equations: Equations, states: np.ndarray) -> list[np.ndarray]:
    packing = equations.packing
    return [
        states[:, x].reshape(-1, *s) for x, s in zip(packing.slices, packing.shapes, strict=True)
    ]


@lru_cache(64)
def _probe(equations: Equations) -> Callable[..., np.ndarray]:
    def derivative(*args: Array) -> Array:
        rates = jaxpr_as_fun(equations.jaxpr)(*args)
        y = args[1 : 1 + len(equations.index)]
        return join(equations.balance(equations.amounts(rates, y)))

    compiled = jax.jit(jax.vmap(derivative))

    def probe(*args: np.ndarray) -> np.ndarray:
        with precision():
            return np.asarray(compiled(*args))

    return probe


@lru_cache(64)
def _check_repeats(equations: Equations, _defaults: Hashable) -> None:
    model = equations.model
    exact = equations.exact
    t, *rest = _samples(exact, frozenset())
    now, later = (_probe(exact)(t + shift, *rest) for shift in (0.0, model.period or 0.0))
    differs = np.abs(now - later) > _REPEATS * np.abs(now)
    # A parameter may itself be the period, and then only its default can be expected to fit.
    if differs.any():
        defaults = [getattr(p, "default", None) for p in model.params.values()]
        rest[len(exact.index) :] = [
            x if callable(d) else np.broadcast_to(np.asarray(d, float), x.shape)
            for x, d in zip(rest[len(exact.index) :], defaults, strict=True)
        ]
        now, later = (_probe(exact)(t + shift, *rest) for shift in (0.0, model.period or 0.0))
        if (np.abs(now - later) > _REPEATS * np.abs(now)).any():
            raise InputError(
                f"{model.name} states period={model.period:g}, but its equations differ after "
                "that many days. Correct the period."
            )


def with_laws(
    equations: Equations, values: Given, *, every: bool = False, jumps: bool = True
) -> Equations:
    """Fill in the conserved totals, counting those that hold because a fixed value is zero.

    Among many states it finds only the sizes of populations, unless asked for `every` total. With
    `jumps`, the events must keep them too.
    """
    inputs = equations.model.inputs.keys() - equations.changing
    zeros = frozenset(name for name in inputs & values.keys() if not np.any(values[name]))
    every = every or not equations.has_arrays or equations.size <= _QUICK_TO_SEARCH
    laws = _laws(equations.exact, zeros, every, defaults_of(equations))
    return replace(equations, laws=kept_by_events(equations, values, laws) if jumps else laws)


@lru_cache(256)
def _laws(
    equations: Equations, zeros: frozenset[str], every: bool, _defaults: Hashable
) -> tuple[Law, ...]:
    samples = _samples(equations, zeros)
    moving, rng = equations.positions(equations.dynamic), np.random.default_rng(0)
    slopes, states = [_probe(equations)(*samples)], slice(1, 1 + len(equations.index))
    size, count = max(x.max() for x in samples[states]), len(slopes[0])
    while count * len(slopes) < 4 * _ARRAY_SAMPLES + 2 * len(moving) * every:
        scattered = scattered_states(rng, size, count, equations.size)
        samples[states] = _by_compartment(equations, scattered)
        slopes.append(_probe(equations)(*samples))
    usable = np.concatenate(slopes)
    usable = usable[np.isfinite(usable).all(axis=1)]
    laws = population_laws(equations, usable) if len(usable) > _ARRAY_SAMPLES else []
    found = laws_in(equations, usable[:, moving]) if every else ()
    return found if len(found) > len(laws) else tuple(laws)
