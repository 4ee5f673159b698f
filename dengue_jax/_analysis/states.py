"""The disease-free and the endemic state of a model."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.equations import Equations
from .._model.tracing import stated_disease_free
from .._solve.sparse import dense
from .._types import Pieces, Scalars, Values
from .averaging import average
from .steady import SteadyProblem
from .structure import restricted, without_laws


def placed(values: Scalars, positions: Sequence[int], into: Scalars) -> list[Array]:
    replaced = dict(zip(positions, values, strict=True))
    return [replaced.get(i, x) for i, x in enumerate(into)]


def uninfected(equations: Equations) -> list[int]:
    return [i for i in equations.dynamic if i not in equations.infected]


def off_zero(y: Scalars) -> list[Array]:
    """`y` with zeros made minute, so that a rate such as I / N is defined when N has died out."""
    return [x + jnp.where(x == 0, jnp.finfo(x.dtype).tiny ** 0.25, 0) for x in y]


def disease_free_field(
    equations: Equations, p: Values, rest: Scalars, x: Scalars, t: Array, pieces: Pieces
) -> list[Array]:
    """The derivatives of the uninfected compartments `x`, while nobody is infected."""
    positions = uninfected(equations)
    y = placed(x, positions, rest)
    amounts = equations.amounts(equations.rates(t, y, p, pieces), y)
    if equations.edges is not None:
        infected = equations.model.infected
        amounts = [
            jnp.zeros(()) if edge.kind == "infection" or edge.source in infected else amount
            for edge, amount in zip(equations.edges, amounts, strict=True)
        ]
    slopes = equations.balance(amounts)
    return [slopes[i] for i in positions]


def _gross_flows(
    equations: Equations, p: Values, rest: Scalars, positions: Sequence[int], x: Scalars
) -> list[Array]:
    if equations.edges is None:  # its terms are hidden, so allow for rates of about one a day
        return [0.01 * jnp.abs(value) for value in x]
    y, t = placed(x, positions, rest), jnp.zeros(())
    rates = equations.rates(t, y, p, equations.schedule(p).pieces_at(t))
    sizes = [jnp.where(jnp.isfinite(a), jnp.abs(a), 0) for a in equations.amounts(rates, y)]
    names = [list(equations.index)[i] for i in positions]
    return [
        equations.total(sizes, partial(lambda n, e: n in (e.source, e.target), n)) for n in names
    ]


def disease_free_is_forced(equations: Equations) -> bool:
    if equations.edges is None:
        return equations.period is not None
    return any(
        varies and edge.kind != "infection" and edge.source not in equations.model.infected
        for edge, varies in zip(equations.edges, equations.varies_in_time, strict=True)
    )


def before_infection(equations: Equations, p: Values) -> list[Array]:
    """The initial state with everyone who has been infected returned to the susceptibles.

    Where a total is conserved, this decides which disease-free state is meant.
    """
    edges, y = equations.edges or (), dict(zip(equations.index, equations.initial(p), strict=True))
    susceptible = {edge.source for edge in edges if edge.kind == "infection"}
    touched = set(equations.model.infected)
    for _ in y:
        for name in y.keys() - susceptible:
            feeders = {edge.source for edge in edges if edge.target == name} - {name}
            if feeders and feeders <= touched:
                touched.add(name)

    def origins(name: str) -> list[str]:
        upstream = {name}
        for _ in y:
            upstream |= {e.source or name for e in edges if e.target in upstream & touched}
        return [origin for origin in y if origin in upstream - touched]

    healthy = {name: jnp.zeros(()) if name in touched else x for name, x in y.items()}
    for name in (name for name in y if name in touched):
        homes = origins(name)
        total = sum(y[home] for home in homes)
        for home in homes:
            share = jnp.where(total > 0, y[home] / jnp.where(total > 0, total, 1), 1 / len(homes))
            healthy[home] += y[name] * (share if len(homes) > 1 else 1)
    return list(healthy.values())


def disease_free(equations: Equations, p: Values) -> tuple[list[Array], Array]:
    """The disease-free state of the model averaged over time, and whether it was found."""
    stated = stated_disease_free(equations.model, p)
    if stated is not None:
        return stated, jnp.array(True)
    start, positions = before_infection(equations, p), uninfected(equations)
    if not positions:
        return start, jnp.array(True)
    mean: Callable[..., Any] = partial(average, equations, p)
    if not disease_free_is_forced(equations):
        mean = lambda f: f(jnp.zeros(()), equations.schedule(p).pieces_at(jnp.zeros(())))  # noqa: E731
    problem = SteadyProblem(
        partial(disease_free_field, equations, p, start),
        mean,
        partial(_gross_flows, equations, p, start, positions),
        restricted(equations.laws, positions),
        positive=equations.edges is not None,
    )
    x, found = problem.solve([start[i] for i in positions])
    return placed(x, positions, start), found


def whole_problem(equations: Equations, p: Values) -> SteadyProblem:
    """For every compartment but the counters, in the model averaged over time."""

    def field(x: Scalars, t: Array, pieces: Pieces) -> Scalars:
        y = placed(x, equations.dynamic, equations.initial(p))
        slopes = equations.derivative(t, y, p, pieces)
        return [slopes[i] for i in equations.dynamic]

    laws = restricted(equations.laws, equations.dynamic)
    gross = partial(_gross_flows, equations, p, equations.initial(p), equations.dynamic)
    return SteadyProblem(
        field, partial(average, equations, p), gross, laws, equations.edges is not None
    )


def endemic(equations: Equations, p: Values) -> tuple[list[Array], Array, Array]:
    """The endemic state, or else the disease-free one; whether it is endemic; whether it was found.

    With no infected compartments declared, it is the steady state that the initial state leads to.
    A counter has no steady value, and is NaN.
    """
    start = dict(zip(equations.index, equations.initial(p), strict=True))
    # A heavy infection, so that a backward bifurcation's upper branch is the one found.
    for edge in equations.edges or ():
        if edge.kind == "infection" and edge.source and edge.target:
            start[edge.source] = start[edge.source] / 2
            start[edge.target] = start[edge.target] + start[edge.source]
    y = list(start.values())
    for i in equations.infected:
        y[i] = jnp.where(y[i] == 0, 1e-14 * jnp.max(jnp.abs(jnp.stack(y))), y[i])
    x, found = whole_problem(equations, p).solve([y[i] for i in equations.dynamic])
    y = placed(x, equations.dynamic, [jnp.full((), jnp.nan)] * len(y))
    present = [y[i] > 0 for i in equations.infected] or [jnp.array(True)]
    return y, jnp.stack(present).any(), found


def jacobian_at(equations: Equations, p: Values, y: Scalars) -> Array:
    x = off_zero([y[i] for i in equations.dynamic])
    return dense(whole_problem(equations, p).linearised(x)[1], len(x))


def eigenvalues(equations: Equations, jacobians: np.ndarray) -> np.ndarray:
    """For a stack of Jacobians, with the largest real part first.

    This runs in LAPACK on the host: no device has a portable non-symmetric eigensolver.
    """
    usable = np.isfinite(jacobians).all(axis=(-2, -1))
    laws = restricted(equations.laws, equations.dynamic)
    reduced = without_laws(np.where(usable[..., None, None], jacobians, 0), laws)
    values = np.sort(np.linalg.eigvals(reduced).astype(complex), axis=-1)[..., ::-1]
    return np.where(usable[..., None], values, np.nan)


def is_stable(values: np.ndarray) -> np.ndarray:
    """No direction grows. A neutral one, as in a closed population, does not count as growth."""
    noise = 1e-14 * np.abs(values).max(axis=-1, initial=0)
    return values.real.max(axis=-1, initial=-np.inf) <= noise


def oscillation_period(values: np.ndarray) -> np.ndarray:
    """In days, of the least damped oscillation; NaN if there is none."""
    # Rounding splits a repeated real eigenvalue into a pair with a small imaginary part.
    turns = values.imag > 1e-4 * np.abs(values)
    speeds = np.concatenate([values.imag, np.full((*values.shape[:-1], 1), np.nan)], axis=-1)
    first = np.concatenate([turns, np.ones((*values.shape[:-1], 1), bool)], axis=-1).argmax(axis=-1)
    return 2 * np.pi / np.take_along_axis(speeds, first[..., None], axis=-1)[..., 0]
