"""`dj.function`: a job as a pure JAX function of one point, with one derivative rule around it.

The rule never looks inside a solve. A second kernel gives the Jacobian, with a vector lane for each
input in forward mode, or for each value in reverse mode. JAX sees only its product with a tangent.
Where that is cheaper, the product's transpose is one pass backwards, and needs no Jacobian. Second
derivatives are differences of Jacobians, extrapolated to a step of zero from whichever steps agree
best (Ridders, Advances in Engineering Software 4, 1982).
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from .._backends.pool import Usage
from .._backends.threads import interruptibly
from .._errors import InputError
from .._model.declaration import Declaration
from .._model.dims import Packing, join, shaped
from .._model.model import Model, inputs_of
from .._model.plain import callers_dtype
from .._status import Status
from .._types import Tree
from .._variables import STATUS
from .features import Case, Purpose, check_features
from .function import Inputs
from .gradients import ENTRY, GRADIENT, Slopes, Weighted, weights_of
from .job import Job
from .outputs import Output
from .preparing import sample_times, warn_of_hidden_jumps
from .primitives import Launch, called, product, with_rule, with_transpose
from .settings import Settings
from .stochastic.statistics import Request

Named = dict[str, Array]

_SIDE_BY_SIDE = 8  # derivatives in forward mode, that take one point no longer than one does
# The steps of a difference, as shares of the input's scale.
_STEPS = 1 / 8 / 3.0 ** np.arange(14)
_TIGHTER, _TIGHTEST = 1e-4, 1e-13  # the tolerance of the solves that are differenced
_ROUNDING = 1e-13  # of a derivative
_SETTLED = 1e-3  # an extrapolation with a smaller relative error is no coincidence


def function(model: Model, **settings: Any) -> "PureFunction":
    """The pure JAX function of one point that `sweep` maps.

    Use it where a question leaves the list of outputs: under ``jax.jit``, ``vmap``, ``grad``,
    ``jacfwd`` and ``hessian``, and so in NumPyro or optax. See docs/jax.md.

    Parameters
    ----------
    model
        A built-in model from `dengue_jax.models`, or your own `Model`.
    **settings
        Those of `sweep`, such as `outputs`, `days`, `save_every`, `params` and `solver`. JAX must
        have float64 switched on, unless ``dtype="float32"``.

    Returns
    -------
    callable
        It takes a dict of parameters, ``initial_<compartment>`` values and the samples of series,
        as ``<parameter>_series``; those left out keep their defaults. It gives a dict of JAX
        arrays: the outputs and ``"status"``. A failed point has a status above 0 and NaN outputs.
        Its ``coords`` holds the labels of their axes.

    Examples
    --------
    >>> import jax
    >>> decay = dj.Model("decay", lambda t, y, p: [dj.death("X", p.k)],
    ...                  compartments={"X": 1.0}, params={"k": 0.1})
    >>> with jax.enable_x64(True):
    ...     f = dj.function(decay, outputs="final_X", days=10)
    ...     slope = jax.grad(lambda k: f({"k": k})["final_X"])(0.1)
    >>> round(float(slope), 3)
    -3.679
    """
    inputs_of(model)
    checked = Settings.of(**settings)
    _check_precision(checked.dtype)
    # On a thread of its own, the set-up is outside any trace and any setting of the caller's.
    return PureFunction(interruptibly(lambda: Job(model, {}, checked, Purpose.FUNCTION)))


class PureFunction:
    """What `dj.function` gives. Each set of names that it is called with is compiled once."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._compiled: dict[tuple[str, ...], Callable[[Named], Named]] = {}
        samples = {
            dim: sample_times(dim, x, job.settings) for dim, x in job.model.series_dims.items()
        }
        self.coords = {name: np.asarray(x.values) for name, x in (samples | job.coords).items()}
        self._labels = {dim: tuple(self.coords[dim]) for dim in samples} | dict(job.model.dims)

    def __repr__(self) -> str:
        outputs = ", ".join(x.name for x in self._job.outputs)
        return f"<dj.function of {self._job.model.name}: {outputs}>"

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._job,)

    def __call__(self, inputs: Mapping[str, Any] | None = None) -> Named:
        job, model = self._job, self._job.model
        _check_precision(job.dtype)
        if not isinstance(inputs := {} if inputs is None else inputs, Mapping):
            raise InputError(
                f"The function takes a dict of inputs by name, such as {{'beta': 0.3}}, not "
                f"{inputs!r:.60}."
            )
        given = {}
        for name, x in inputs.items():
            if (key := model.differentiable(name)) in (None, name):
                model.check_input(key := name)
            x = shaped(f"input {name}", x, model.inputs[key].dims, self._labels)
            given[key] = x.astype(job.dtype)
        if (names := tuple(sorted(given))) not in self._compiled:
            self._compiled[names] = jax.jit(interruptibly(partial(_Solve, job, names)).__call__)
        return self._compiled[names](given)


def _check_precision(dtype: str) -> None:
    if dtype == "float64" and callers_dtype() != dtype:
        raise InputError(
            "dj.function runs under your JAX settings, and float64 is off. Call "
            "jax.config.update('jax_enable_x64', True) first, or pass dtype='float32'."
        )


def _stand_in(model: Declaration, name: str) -> float:
    """A value with nothing special about it, so that no law is taken from a zero or a one."""
    low, high = model.inputs[name].bounds
    if name in model.timings("count") | model.timings("every") or low == high:
        return max(low, 1.0)
    start = low if low > -np.inf else min(high - 1, 0)
    return float(start + 0.37 * min(high - start, max(1, abs(start))))


def _has_slopes(output: Output) -> bool:
    is_along_a_run = output.kind.family == "trajectory" and output.kind.dim is not None
    return not output.derivative and (output.kind.smooth or is_along_a_run)


class _Solve:
    """The function of the inputs `names`. Each rule is for those of them that JAX is varying."""

    def __init__(self, whole: Job, names: tuple[str, ...]) -> None:
        model = whole.model
        self._stand_ins = {name: _stand_in(model, name) for name in names if name in model.inputs}
        params = whole.fixed | self._stand_ins
        settings = replace(whole.settings, params=params, initial=None)
        self._job, self._names = (
            Job(model, {}, settings, Purpose.FUNCTION) if names else whole,
            names,
        )
        job, placement = self._job, settings.placement
        if placement.backend.on_processor:  # the caller's program may be holding the card
            placement = replace(placement, backend=replace(placement.backend, drivers=()))
        self._usage = Usage(placement, job.usage.tolerance)
        fixed = jax.tree.map(lambda x: x[0], job.inputs({}))
        self._fixed = fixed._replace(given={k: x for k, x in fixed.given.items() if k not in names})
        self._shapes = {x.name: job.shape_of(job.variables[x.name]) for x in job.outputs}
        self._smooth = list(filter(_has_slopes, job.outputs))
        self._check(job.outputs)
        self._slopes, self._pulled = cache(self._slopes_by), cache(self._pulled_by)
        self._values = with_rule(self._solved, self._first_rule)

    def __call__(self, given: Named) -> Named:
        values, status = self._values(given)
        return values | {STATUS: status}

    def _check(self, outputs: Sequence[Output]) -> None:
        job, equations = self._job, self._job.function.equations
        for x in outputs:
            request = Request(x.name, x.name)
            case = Case(equations, job.fixed, job.settings, Purpose.FUNCTION, request, x)
            check_features(case._replace(traced=self._names))

    def _launched(self, launch: Launch, given: Named, *more: Array) -> tuple[Named, Array]:
        """An input that a sweep would refuse fails its point, which then solves a harmless one."""
        inputs, status = self._job.model.inputs, jnp.zeros((), jnp.int8)
        for name, x in given.items():
            low, high = inputs[name].bounds
            status = jnp.where(((x < low) | (x > high)).any(), Status.NEGATIVE.value, status)
            status = jnp.where(jnp.isfinite(x).all(), status, Status.NOT_FINITE.value)
        varying = [jnp.where(status == 0, given[x], self._harmless(x)) for x in self._names]
        pairs = zip(self._names, varying, strict=True)
        varying = [x if name in inputs else x[..., None] for name, x in pairs]
        values, outcome = called(launch, [*varying, *more])
        status = jnp.where(status == 0, outcome, status)
        return {name: jnp.where(status == 0, x, jnp.nan) for name, x in values.items()}, status

    def _harmless(self, name: str) -> Array:
        if name not in self._job.model.inputs:
            return jnp.asarray(self._job.tables[name][..., 0], self._job.dtype)
        default = self._job.model.inputs[name].default
        return jnp.asarray(self._stand_ins[name] if callable(default) else default, self._job.dtype)

    def _solved(self, given: Named) -> tuple[Named, Array]:
        job = self._job
        whole = job.finished(job.function)
        launch = Launch(whole, self._fixed, self._names, self._shapes, self._usage, job.dtype)
        return self._launched(launch, given)

    def _first_rule(self, given: Named, tangents: Tree) -> Tree:
        names, changes = _varied(tangents)
        values, status = self._values(given)
        slopes, function = self._slopes(names), self._job.function
        back = [x.name for x in self._smooth if function.goes_backwards([x.quantity], names, 1)]

        def changed(given: Named, changes: Array) -> Named:
            return {name: _chained(x, changes) for name, x in slopes(given, back).items()}

        def pulled(given: Named, cotangents: Mapping[str, Any]) -> Array:
            return self._pulled(names)((given, _not_zero(cotangents)))

        others, found = slopes(given, values.keys() - back), {}
        for name, x in values.items():
            if name not in back:
                own = jnp.where(jnp.isnan(x[None]), jnp.nan, others.get(name, jnp.nan))
                found[name] = _chained(own, changes)
        if back:
            found |= with_transpose(changed, pulled)(given, changes)
        return (values, status), (found, None)

    def _pulled_by(self, names: tuple[str, ...]) -> Callable[[tuple[Named, Named]], Array]:
        """The gradient at `(given, cotangents)`, by whichever way is cheaper under each `vmap`."""
        function = self._job.function
        size = function.packing(names).size

        def by_jacobian(at: tuple[Named, Named]) -> Array:
            each = (product(x, at[1][k][None]) for k, x in self._slopes(names)(*at).items())
            return reduce(jnp.add, (x.reshape(size, -1).sum(1) for x in each))

        def by_a_pass(at: tuple[Named, Named]) -> Array:
            return self._weighted(names, *at)

        cheaper = custom_vmap(by_a_pass if size > _SIDE_BY_SIDE else by_jacobian)

        @cheaper.def_vmap
        def mapped(count: int, is_mapped: Sequence[Tree], at: Tree) -> tuple[Array, bool]:
            if any(is_mapped[0][0].values()):
                reverses = count * size > _SIDE_BY_SIDE
            else:  # as in jax.jacrev, where one Jacobian serves every row
                reverses = function.goes_backwards([], names, count) and size > _SIDE_BY_SIDE
            axes = jax.tree.map(lambda x: 0 if x else None, tuple(is_mapped))
            return jax.vmap(by_a_pass if reverses else by_jacobian, axes)(at), True

        def rule(at: Tree, tangents: Tree) -> Tree:
            changes = tuple(map(_not_zero, tangents))
            varied = tuple({k: x[k] for k in keys} for x, keys in zip(at, changes, strict=True))
            return jax.jvp(lambda a, b: by_jacobian((at[0] | a, at[1] | b)), varied, changes)

        return with_rule(cheaper, rule)

    def _weighted(
        self, names: tuple[str, ...], given: Named, weights: Named, fixed: Inputs | None = None
    ) -> Array:
        """The gradient of the outputs times the `weights`, with the zeros and NaN of `product`."""
        job, outputs = self._job, tuple(x for x in self._smooth if x.name in weights)
        kernel = Weighted(replace(job.function, outputs=outputs), job.function.method, names)
        shapes = {name: self._shapes[name] for name in weights}
        shapes[GRADIENT] = (job.function.packing(names).size,)
        varying = (*self._names, *map(weights_of, weights))
        launch = Launch(kernel, fixed or self._fixed, varying, shapes, self._usage, job.dtype, True)
        columns = [jnp.where(jnp.isfinite(x), x, 0).reshape(-1, 1) for x in weights.values()]
        found = self._launched(launch, given, *columns)[0]
        terms = [product(jnp.where(jnp.isnan(found[k]), jnp.nan, 1), x) for k, x in weights.items()]
        gradient = jnp.where(join(columns).any(), found[GRADIENT], 0)
        return jnp.where(jnp.isfinite(join(terms)).all(), gradient, jnp.nan)

    def _slopes_by(self, names: tuple[str, ...]) -> Callable[[Named, Collection[str]], Named]:
        """`_jacobian` of the outputs with some names, with a rule of its own."""
        if not self._smooth:
            raise InputError(f"{self._job.outputs[0].name} has no derivative.")
        derivatives = [
            replace(
                x, name=f"The derivative of {x.name} by {name}", derivative="gradient", wrt=name
            )
            for x in self._smooth
            for name in names
        ]
        interruptibly(partial(self._check, derivatives))
        interruptibly(partial(warn_of_hidden_jumps, self._job.function.equations, derivatives))

        @cache
        def of(outputs: tuple[Output, ...]) -> Callable[[Named], Named]:
            def second_rule(given: Named, tangents: Tree) -> Tree:
                by, changes = _varied(tangents)
                differenced = partial(self._differenced, outputs, names, by)
                first, second = of(outputs)(given), with_rule(differenced, _no_third)(given)
                return first, {k: _chained(x, changes) for k, x in second.items()}

            return with_rule(partial(self._jacobian, outputs, names), second_rule)

        def slopes(given: Named, wanted: Collection[str]) -> Named:
            outputs = tuple(x for x in self._smooth if x.name in wanted)
            return of(outputs)(given) if outputs else {}

        return slopes

    def _jacobian(
        self,
        wanted: Sequence[Output],
        names: tuple[str, ...],
        given: Named,
        fixed: Inputs | None = None,
    ) -> Named:
        """With a leading axis over the entries of `names`.

        A run has a lane for each entry or for each value. JAX's reverse mode gives all at once.
        """
        job, found = self._job, dict[str, Array]()
        size = job.function.packing(names).size
        if size > _SIDE_BY_SIDE and job.function.goes_backwards(
            [x.quantity for x in wanted], names
        ):
            rows = Packing(tuple(self._shapes[x.name] for x in wanted))

            def row(one: Array) -> Array:
                weights = {x.name: rows.part(one, i) for i, x in enumerate(wanted)}
                return self._weighted(names, given, weights, fixed)

            each = jax.vmap(row, out_axes=1)(jnp.eye(rows.size, dtype=job.dtype))
            return {x.name: rows.part(each, i) for i, x in enumerate(wanted)}
        for reverses in (False, True):
            outputs = [x for x in wanted if job.function.is_reversed(x.kind.family) == reverses]
            if not outputs:
                continue
            kernel = Slopes(
                replace(job.function, outputs=tuple(outputs)), job.function.method, names
            )
            shapes = {x.name: (size,) * reverses + self._shapes[x.name] for x in outputs}
            varying = self._names if reverses else (*self._names, ENTRY)
            launch = Launch(kernel, fixed or self._fixed, varying, shapes, self._usage, job.dtype)
            solve = partial(self._launched, launch, given)
            found |= (solve() if reverses else jax.vmap(solve)(jnp.arange(size, dtype=job.dtype)))[
                0
            ]
        return found

    def _differenced(
        self,
        wanted: Sequence[Output],
        first_by: tuple[str, ...],
        names: tuple[str, ...],
        given: Named,
    ) -> Named:
        """The derivatives of a Jacobian by the entries of `names`, along a new first axis."""
        job, limits = self._job, self._fixed.limits
        if job.dtype != "float64":
            raise InputError("A second derivative needs dtype='float64'.")
        rtol = np.asarray(max(_TIGHTER * limits.rtol, _TIGHTEST))
        tight = limits._replace(rtol=rtol, atol=np.asarray(limits.atol * rtol / limits.rtol))
        solve = partial(self._jacobian, wanted, first_by, fixed=self._fixed._replace(limits=tight))
        packing, at = job.function.packing(names), join([given[name] for name in names])
        bounds = [np.broadcast_to(job.model.inputs[x].bounds, (given[x].size, 2)) for x in names]
        low, high = np.concatenate(bounds).T
        first, values = solve(given), self._solved(given)[0]
        # An input near zero has no size of its own, so its effect on the outputs gives it one.
        reaches = [
            jnp.nanmax(abs(values[name])) / jnp.nanmax(abs(x).reshape(len(at), -1), axis=1)
            for name, x in (
                first if names == first_by else self._jacobian(wanted, names, given)
            ).items()
        ]
        reach = jnp.min(jnp.stack([jnp.where(x > 0, x, 1) for x in reaches]), axis=0, initial=1)
        scale = jnp.maximum(abs(at), reach)
        upwards = (high - at >= scale) | (high - at >= at - low)
        scale = jnp.where(upwards, jnp.minimum(scale, high - at), -jnp.minimum(scale, at - low))

        def along(entry: Array, scale: Array) -> Named:
            def moved(step: Array) -> Named:
                parts = packing.split(jnp.where(np.arange(len(at)) == entry, at + step, at))
                return solve(given | dict(zip(names, parts, strict=True)))

            steps = (at[entry] + scale * _STEPS) - at[entry]
            return jax.tree.map(partial(_extrapolated, steps), first, jax.vmap(moved)(steps))

        return jax.vmap(along)(jnp.arange(len(at)), scale)


def _not_zero(tangents: Mapping[str, Any]) -> Named:
    return {name: x for name, x in tangents.items() if x is not None}


def _varied(tangents: Mapping[str, Any]) -> tuple[tuple[str, ...], Array]:
    """The names of those that are not known to be zero, and their entries."""
    varied = _not_zero(tangents)
    return tuple(varied), jnp.concatenate([x.ravel() for x in varied.values()])


def _chained(slopes: Array, changes: Array) -> Array:
    return product(slopes, changes.reshape(-1, *[1] * (slopes.ndim - 1))).sum(0)


def _extrapolated(steps: Array, here: Array, there: Array) -> Array:
    """The slope at `here`, from the values `there` at ever shorter `steps`, by Neville's rule."""
    h, here = steps.reshape(-1, *[1] * here.ndim), here[None]
    table = [(there - here) / h]
    for k in (1, 2, 3):
        table.append((h[:-k] * table[-1][1:] - h[k:] * table[-1][:-1]) / (h[:-k] - h[k:]))
    best, finer, rougher = table[3][:-1], table[3][1:], table[2][1:-1]
    error = jnp.maximum(abs(best - finer), abs(best - rougher)) + _ROUNDING * abs(here / h[3:-1])
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    # Far out, a function that levels off has small differences, which agree in no digit.
    is_settled = error < _SETTLED * abs(best)
    error = jnp.where(is_settled | ~is_settled.any(0, keepdims=True), error, jnp.inf)
    return jnp.take_along_axis(best, jnp.argmin(error, 0, keepdims=True), 0)[0]


def _no_third(*_: object) -> NoReturn:
    raise InputError(
        "dj.function has first and second derivatives only. For higher ones, give "
        "model.vector_field to diffrax.diffeqsolve."
    )
