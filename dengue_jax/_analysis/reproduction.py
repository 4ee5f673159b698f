"""Reproduction numbers from the next-generation matrix (van den Driessche and Watmough 2002)."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from .._errors import InputError
from .._model.equations import Equations, Pieces, Scalars, Values
from .._model.tracing import Edge
from .._solve.sparse import Factorised, Matrix, jacobian
from .averaging import average
from .perron import spectral_radius
from .states import disease_free, off_zero, placed, uninfected


def check_has_infections(equations: Equations, output: str) -> None:
    name = equations.model.name
    if equations.edges is None:
        raise InputError(
            f"{output} needs a model made of flows: a vector field does not say which terms are "
            f"new infections. Rewrite {name} with dj.infection and the other flows."
        )
    if not any(map(_is_infection, equations.edges)):
        raise InputError(
            f"{output} needs at least one infection flow, and {name} has none. Write its new "
            "infections with dj.infection."
        )
    if not equations.infected:
        raise InputError(f"{output} needs the infected compartments. Give {name} infected=(...).")


def _is_infection(edge: Edge) -> bool:
    return edge.kind == "infection"


def _split(equations: Equations, amounts: Scalars) -> list[Array]:
    """For each infected compartment its new infections, then for each its other net change."""
    new = [
        equations.total(
            amounts, partial(lambda name, e: _is_infection(e) and e.target == name, name)
        )
        for name, i in equations.index.items()
        if i in equations.infected
    ]
    other = equations.balance(amounts, arrives=lambda edge: not _is_infection(edge))
    return [*new, *(other[i] for i in equations.infected)]


def _amounts(
    equations: Equations, p: Values, healthy: Scalars, t: Array, pieces: Pieces, infected: Scalars
) -> list[Array]:
    y = placed(infected, equations.infected, healthy)
    others = uninfected(equations)
    rates = equations.rates(t, placed(off_zero([y[i] for i in others]), others, y), p, pieces)
    return equations.amounts(rates, y)


def infection_terms(
    equations: Equations, p: Values, healthy: Scalars, t: Array, pieces: Pieces, infected: Scalars
) -> list[Array]:
    """The terms whose Jacobian in `infected`, at zero, is F stacked on -V."""
    return _split(equations, _amounts(equations, p, healthy, t, pieces, infected))


def _next_generation_radius(stacked: Matrix, size: int) -> Array:
    """Only compartments that receive new infections give non-zero eigenvalues."""
    receivers = sorted({i for i, _ in stacked if i < size})
    if not receivers:
        return jnp.zeros(())
    v = Factorised({(i - size, j): x for (i, j), x in stacked.items() if i >= size}, size, 0.0)
    time_spent = jax.jit(v.solve)
    columns = []
    for k in receivers:
        days = time_spent([jnp.asarray(float(j == k)) for j in range(size)])
        caused = [
            sum(x * days[j] for (row, j), x in stacked.items() if row == i) for i in receivers
        ]
        columns.append(jnp.stack(caused))
    radius = spectral_radius(jnp.stack(columns, axis=1))
    return jnp.where(jnp.abs(radius) < 1e-15, 0, radius)  # what `off_zero` leaves of nothing


def r0_at(equations: Equations, p: Values, healthy: Scalars) -> Array:
    zeros = [jnp.zeros(())] * len(equations.infected)

    def stacked(t: Array, pieces: Pieces) -> Matrix:
        return jacobian(partial(infection_terms, equations, p, healthy, t, pieces), zeros)[1]

    return _next_generation_radius(average(equations, p, stacked), len(zeros))


def r0(equations: Equations, p: Values) -> tuple[Array, Array]:
    """R0 with rates averaged over the period, and whether the disease-free state was found."""
    healthy, found = disease_free(equations, p)
    return r0_at(equations, p, healthy), found


def r_effective(equations: Equations, p: Values, t: Array, y: Scalars) -> Array:
    """The same number with today's rates and susceptibles. It is 1 at an endemic equilibrium."""
    pieces = equations.schedule(p).pieces_at(t, "right")
    infected = [y[i] for i in equations.infected]
    zeros = [jnp.zeros(())] * len(infected)
    amounts = partial(_amounts, equations, p, y, t, pieces)
    # Each flow's linearisation is scaled to its present size, which takes in saturation.
    predicted = jax.jvp(amounts, (zeros,), (infected,))[1]
    scales = [
        jnp.where(linear > 0, (actual - at_zero) / jnp.where(linear > 0, linear, 1), 1)
        for actual, at_zero, linear in zip(
            amounts(infected), amounts(zeros), predicted, strict=True
        )
    ]

    def terms(infected: Scalars) -> Scalars:
        return _split(equations, [s * x for s, x in zip(scales, amounts(infected), strict=True)])

    return _next_generation_radius(jacobian(terms, zeros)[1], len(zeros))
