"""The record of all that decides a sweep's numbers. docs/store-format.md lists its keys."""

import hashlib
import inspect
import json
from collections import defaultdict
from collections.abc import Callable
from functools import cache, lru_cache
from importlib.metadata import version

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from ..._model.declaration import Declaration
from ..._model.dims import shaped
from ..._model.equations import Equations
from ..._model.quantities import Namespace
from ..._model.tracing import stated_disease_free
from ..._problem.job import Job
from ..._problem.scenarios import labels_of
from ..._store.layout import Json
from ..._store.recipes import RULES, brief, in_recipe
from ..._tracing import plain_jaxpr, precision
from ..._types import Scalar, Scalars
from ..._variables import EARLIER
from ..grid import Grid
from .algebra import Algebra
from .numbers import PRIME, symbol
from .whole import WholeAlgebra

# Raise it with any change that gives the same equations other hashes. Older stores are then
# checked by recomputing some of their points.
_SCHEME = 1


def recipe_of(job: Job, grid: Grid) -> Json:
    method, times, limits, settings = job.function.method, job.times, job.limits, job.settings
    columns = {**{name: x for name, (_, x) in grid.shown.items()}, **grid.texts}
    parts = _parts(job.function.equations.exact)
    return {
        "model": job.model.name,
        "equations": _hash([x["value"] for name, x in parts.items() if name != RULES]),
        "hashes": {"scheme": _SCHEME, "traced_by": versions("dengue-jax", "jax"), "parts": parts},
        "dims": list(grid.axes),
        "grid": {
            name: _summary(labels_of(values))
            + (f" of {brief(job.scenarios[name])}" if name in job.scenarios else "")
            for name, values in columns.items()
        },
        **_labelled(job, grid),
        "outputs": sorted(output.name for output in job.outputs),
        "params": {name: brief(x) if np.ndim(x) else x for name, x in job.fixed.items()},
        "forcings": _forcings(job.model),
        "days": settings.days,
        "burn_in": settings.burn_in,
        "save_every": times.save_every,
        "solver": method.name,
        "rtol": limits.rtol,
        "atol": limits.atol,
        "max_steps": limits.max_steps,
        "dt": None if method.adaptive else limits.dt,
        "dtype": job.dtype,
        "max_step": settings.max_step,
        "t_eval": _summary(np.array(settings.t_eval)) if settings.t_eval else None,
        **({"after": settings.after.identity} if settings.after else {}),
        **(settings.start.in_recipe if settings.start else {}),
        **(job.settings.stochastic.recipe(limits.dt) if job.settings.stochastic else {}),
        **({"levels": list(job.levels) or None} if job.settings.stochastic else {}),
        **job.in_recipe,
    }


def _labelled(job: Job, grid: Grid) -> Json:
    """Their shapes and coordinates. Their values are known by the checksums of the points."""
    inputs = {
        name: f"along ({', '.join(sorted(x.axes))}), in {x.array.attrs.get('units', 'no unit')}"
        + (
            f", with the elements {in_recipe(x.elements)}"
            if x.elements is not None and x.elements.ndim
            else ""
        )
        for name, x in job.labelled.cubes.items()
        if name != EARLIER
    }
    coords = {
        name: _summary(x.encoded.values.ravel()) if x.dims else str(x.values)
        for name, x in grid.coords.items()
        if name not in grid.axes
    }
    return {key: x for key, x in (("labelled", inputs), ("coordinates", coords)) if x}


def is_built_in(model: Declaration) -> bool:
    return str(getattr(model.function, "__module__", "")).startswith("dengue_jax.")


def source_of(model: Declaration) -> str:
    try:
        return "\n".join(map(inspect.getsource, model.functions))
    except (OSError, TypeError):
        return ""


@cache
def versions(*packages: str) -> str:
    return ", ".join(f"{name} {version(name)}" for name in packages)


def _summary(values: np.ndarray) -> str:
    if values.dtype.kind == "U":
        digest = hashlib.sha256(json.dumps(values.tolist()).encode()).hexdigest()[:12]
        return f"{len(values)} labels (#{digest})"
    digest = hashlib.sha256((values + 0.0).astype("<f8").data).hexdigest()[:12]
    return f"{len(values)} values from {values[0]:g} to {values[-1]:g} (#{digest})"


def _forcings(model: Declaration) -> Json:
    """Each forcing as "<parameter> <kind>", with all of it that is not among the parameters."""
    described = {}
    for name, forcing in model.forcings:
        numbers = forcing.parameters(name, model.params[name])
        described[f"{name} {type(forcing).__name__.lower()}"] = {
            key: in_recipe(np.asarray(x))
            for key, x in forcing.recorded().items()
            if key not in numbers
        }
    return described


def _hash(*parts: object) -> str:
    return f"{symbol(*parts):033x}"[-32:]


@lru_cache(64)
def _parts(equations: Equations) -> Json:
    model = equations.model
    derived = {name: x.default for name, x in model.inputs.items() if callable(x.default)}

    def defaults(*p: Scalar) -> Scalars:
        named = Namespace("parameter", dict(zip(model.params, p, strict=True)))
        return [
            shaped(name, f(named), model.inputs[name].dims, model.dims)
            for name, f in derived.items()
        ]

    def disease_free(*p: Scalar) -> Scalars:
        return stated_disease_free(model, dict(zip(model.params, p, strict=True))) or []

    flows = [
        f"{x.kind} {x.source} {x.target} {x.name}{x.along or ''}" for x in equations.edges or ()
    ]
    stated = list(model.compartments) if model.disease_free else []
    # Forcings of one parameter act in their order.
    forced = sorted(((x, type(f).__name__) for x, f in model.forcings), key=lambda x: x[0])
    declared = sorted(model.compartments), sorted(model.infected), model.period, forced
    dims = (list(model.dims.items()), sorted(model.dims_by_name.items())) if model.dims else ()
    arguments = ["_time", *model.compartments, *model.params]

    def observed(*args: Scalar) -> Scalars:
        return [jaxpr_as_fun(jaxpr)(*args)[0] for jaxpr in equations.observables.values()]

    parts: Json = {
        "compartments, infected or period": {"value": _hash(*declared, *dims), "operations": ""},
        "rates": _part(
            model, jaxpr_as_fun(equations.jaxpr), arguments, flows or list(model.compartments)
        ),
        "derived defaults": _part(model, defaults, list(model.params), list(derived)),
        "disease-free state": _part(model, disease_free, list(model.params), stated),
    }
    if model.observables:
        parts["observables"] = _part(model, observed, arguments, list(model.observables))
    if noise := equations.noise:

        def intensities(*args: Scalar) -> Scalars:
            return noise.intensities(jaxpr_as_fun(noise.jaxpr)(*args))

        noisy = [f"{i} {x.in_words}" for i, x in enumerate(noise.edges) if noise.is_noisy[i]]
        parts["noise"] = _part(model, intensities, arguments, noisy)
    if model.events:
        jaxprs, results = [], []
        for position, (name, event) in enumerate(equations.events.items()):
            which = f"{position} {name} {list(model.events[name].parameters(name))}"
            which += "".join(f" by {dim}" for dim in model.events[name].dims)
            which += "".join(f" counts {tuple(x)}" for x in sorted(model.events[name].flows))
            jaxprs += event.jaxprs
            results += [f"{which} {x}" for x in (*event.changes, *["_when"] * bool(event.trigger))]

        def jumps(*args: Scalar) -> Scalars:
            return [x for jaxpr in jaxprs for x in jaxpr_as_fun(jaxpr)(*args)]

        parts["events"] = _part(model, jumps, arguments, results)
    if slopes := [x.pop("slopes") for x in parts.values() if "slopes" in x]:
        parts[RULES] = {key: _hash([x[key] for x in slopes]) for key in ("value", "operations")}
        parts[RULES] |= {"calls_python": True} if any("calls_python" in x for x in slopes) else {}
    return parts


def _part(
    model: Declaration, function: Callable[..., Scalars], inputs: list[str], results: list[str]
) -> Json:
    """Hashes of the `value` that it computes, and of the `operations` that it is traced to; and
    the same of its `slopes`, if custom rules have a say in those."""
    shapes = [model.shape(model.dims_by_name.get(name, ())) for name in inputs]
    arguments = [jax.ShapeDtypeStruct(x, "float64") for x in shapes]

    def hashes(function: Callable[..., Scalars], repeats: int) -> tuple[Json, Algebra]:
        algebra, totals = WholeAlgebra() if model.dims else Algebra(), defaultdict[str, int](int)
        if results:
            with precision():
                jaxpr, _ = plain_jaxpr(function, *arguments * repeats)
            names = [*inputs, *(f"change of {name}" for name in inputs * (repeats - 1))]
            values = algebra.run(jaxpr, [symbol("input", name) for name in names])
            for name, value in zip(results, values, strict=True):
                totals[name] = (totals[name] + value.item()) % PRIME  # like flows act as their sum
        found = {"value": _hash(sorted(totals.items())), "operations": _hash(algebra.operations)}
        return found | ({"calls_python": True} if algebra.calls_python else {}), algebra

    def slopes(*args: Scalar) -> Scalars:
        def in_floats(*args: Scalar) -> Scalars:
            return [jnp.asarray(x, float) for x in function(*args)]

        return jax.jvp(in_floats, args[: len(inputs)], args[len(inputs) :])[1]

    part, algebra = hashes(function, 1)
    if algebra.has_custom_rules:
        try:
            part["slopes"], _ = hashes(slopes, 2)
        except (TypeError, ValueError, NotImplementedError):  # it has no forward derivative
            part["slopes"] = {"value": "", "operations": "", "calls_python": True}
    return part
