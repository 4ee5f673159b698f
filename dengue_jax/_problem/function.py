"""The function of one point that a sweep maps: inputs in, every requested output out."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._analysis import periodic, reproduction, spectra
from .._analysis.averaging import average
from .._analysis.branching import outbreak_probability
from .._analysis.daily import daily_r0
from .._analysis.disease_free import disease_free, has_reverse_mode
from .._analysis.endemic import endemic, jacobian_at
from .._analysis.steady import status_of
from .._integrate.horizon import Horizon, Times
from .._integrate.methods import Method
from .._integrate.system import Limits
from .._ir.jaxprs import hoisted
from .._model.dims import Packing, join
from .._model.equations import Equations
from .._outputs.gradients import Found, can_reverse, in_reverse
from .._outputs.trajectory import Run, planned, sampled_trajectory, trajectory
from .._tracing import in_loops
from .._types import Arrays, Quantity, Scalar, Values
from .outputs import KINDS, TIME, Output

# These are worked out on the host, from what the kernel returns in their place.
FROM_JACOBIAN: dict[str, Callable[[Any], Any]] = {
    "oscillation_period": spectra.oscillation_period,
    **dict.fromkeys(["endemic_stable", "disease_free_stable"], spectra.is_stable),
    **dict.fromkeys(["endemic_eigenvalues", "disease_free_eigenvalues"], lambda values: values),
}
_FROM_KERNEL = dict.fromkeys(FROM_JACOBIAN, Quantity("jacobian"))

Results = tuple[Found, Array]

# A run and its pass backwards take about as long as this many derivatives in forward mode.
_PASS_BACKWARDS = 3


class Inputs(NamedTuple):
    given: Mapping[str, Any]
    times: Times
    limits: Limits
    state: Array | None = None  # the vector of a saved one, from which a run goes on


@dataclass(frozen=True)
class PointFunction:
    """Holds all that shapes the compiled code, and no number that a user might sweep or set."""

    equations: Equations
    outputs: tuple[Output, ...]
    horizon: Horizon
    method: Method
    one_solve: bool = False  # values come from the solve for derivatives, and so match those

    def __call__(self, inputs: Inputs) -> tuple[dict[str, Array], Array]:
        values: dict[str, Array] = {}
        status = jnp.zeros((), int)
        for family in dict.fromkeys(output.kind.family for output in self.outputs):
            outputs = [output for output in self.outputs if output.kind.family == family]
            plain = [x for x in outputs if not (x.derivative or self.one_solve)]
            back = self._in_a_pass_backwards(outputs)
            others = [x for x in outputs if x not in plain and x not in back]
            if {x.quantity for x in plain} <= {x.quantity for x in back}:
                plain, back = [], plain + back  # a pass backwards starts with that same solve
            groups = (plain, self._values), (others, self._derivatives), (back, self._derivatives)
            for group, compute in groups:
                if group:
                    new, outcome = compute(family, group, inputs)
                    values, status = values | new, jnp.maximum(status, outcome)
        return values, status

    def _values(self, family: str, outputs: Sequence[Output], inputs: Inputs) -> tuple[Any, Array]:
        needs = {x.name: _FROM_KERNEL.get(x.quantity.kind, x.quantity) for x in outputs}
        p = self.equations.resolve(inputs.given)
        results, status = self._family(family, list(needs.values()), p, inputs, False)
        return {name: results[quantity] for name, quantity in needs.items()}, status

    def packing(self, names: Sequence[str]) -> Packing:
        """Of those inputs, in the one vector by which derivatives are taken."""
        model = self.equations.model
        return Packing(tuple(model.shape(model.inputs[name].dims) for name in names))

    def _size(self, quantity: Quantity) -> int:
        saves = self.horizon.saves if KINDS[quantity.kind].dim == TIME else 1
        return saves * math.prod(self.equations.shape_of(quantity.target))

    def goes_backwards(
        self, quantities: Sequence[Quantity], names: Sequence[str], passes: int | None = None
    ) -> bool:
        """Whether so many `passes` backwards through a run are possible, and beat forward mode.

        A Jacobian takes one for each of its values.
        """
        if not all(can_reverse(self.equations, self.method, q) for q in quantities):
            return False
        passes = sum(map(self._size, quantities)) if passes is None else passes
        return self.packing(names).size > _PASS_BACKWARDS * passes

    def _in_a_pass_backwards(self, outputs: Sequence[Output]) -> list[Output]:
        def names(quantity: Quantity) -> list[str]:
            return list({x.wrt for x in outputs if x.derivative and x.quantity == quantity})

        wanted = (x for x in outputs if x.derivative and not self.one_solve)
        return [x for x in wanted if self.goes_backwards([x.quantity], names(x.quantity))]

    def _read(self, names: Sequence[str], inputs: Inputs) -> dict[str, Array]:
        model, p = self.equations.model, self.equations.resolve(inputs.given)
        read = {name: model.inputs.read(p, name) for name in names}
        # One value may stand for several elements, as in beta[:].
        return {k: x if model.inputs[k].dims or not x.ndim else x.mean() for k, x in read.items()}

    def _nudged(
        self, family: str, quantities: Sequence[Quantity], names: Sequence[str], inputs: Inputs
    ) -> Callable[[Array], Results]:
        def nudged(nudges: Array) -> Results:
            by_name = dict(zip(names, self.packing(names).split(nudges), strict=True))
            p = self.equations.resolve(inputs.given, by_name)
            return self._family(family, quantities, p, inputs, True)

        return nudged

    def gradient(
        self,
        quantities: Sequence[Quantity],
        names: Sequence[str],
        inputs: Inputs,
        loss_fn: Callable[[Found], Scalar],
    ) -> tuple[Found, Array, Array]:
        """Values of a run, the gradient of their loss by the entries of `names`, and a status."""
        at = self._read(names, inputs)
        if not self.goes_backwards(quantities, names, 1):
            nudged = self._nudged("trajectory", quantities, names, inputs)

            def with_loss(nudges: Array) -> tuple[Any, Any]:
                values, status = nudged(nudges)
                return loss_fn(values), (values, status)

            flat = join([*at.values()])
            if self.is_reversed("trajectory"):
                _, back, (values, status) = jax.vjp(with_loss, jnp.zeros_like(flat), has_aux=True)
                return values, back(jnp.ones(()))[0], status

            def along(nudges: Array) -> tuple[Any, Array]:
                loss, (values, status) = with_loss(nudges)
                return (loss, values), status

            (_, values), (slopes, _), status = in_forward(along, flat)
            return values, slopes, status

        def run_fn(nudges: Values) -> Run:
            p = self.equations.resolve(inputs.given, nudges)
            return planned(self.equations, p, quantities, self.horizon, inputs.times, inputs.state)

        end, limits = inputs.times.days, inputs.limits
        values, slopes, status = in_reverse(run_fn, at, end, self.method, limits, loss_fn)
        return values, in_loops(join, [slopes[name] for name in names]), status

    def _row_by_row(
        self, quantities: Sequence[Quantity], names: Sequence[str], inputs: Inputs
    ) -> tuple[Found, Found, Array]:
        count = sum(map(self._size, quantities))

        def row(i: Scalar) -> tuple[Found, Array, Array]:
            def entry(values: Found) -> Scalar:
                return jnp.where(
                    np.arange(count) == i, join([values[q] for q in quantities]), 0
                ).sum()

            return self.gradient(quantities, names, inputs, entry)

        if count == 1:
            values, slopes, status = row(jnp.zeros((), int))
            return values, {q: slopes.reshape(-1, *x.shape) for q, x in values.items()}, status
        each, rows, statuses = lax.map(row, jnp.arange(count))
        packing = Packing(tuple(each[q].shape[1:] for q in quantities))
        by_quantity = {q: packing.part(rows.T, i) for i, q in enumerate(quantities)}
        return {q: x[0] for q, x in each.items()}, by_quantity, statuses.max()

    def is_reversed(self, family: str) -> bool:
        """Whether its derivatives come from JAX's own reverse mode."""
        if family == "trajectory":
            return self.method.has_reverse_mode
        return family == "r0" and has_reverse_mode(self.equations)

    def jacobian(
        self,
        family: str,
        quantities: Sequence[Quantity],
        names: Sequence[str],
        inputs: Inputs,
        only: Array | None = None,
    ) -> tuple[Any, Any, Array, Array]:
        """Values, their derivatives with a leading axis over the entries of `names`, a status, and
        those entries. In forward mode that axis may be cut down to `only` one."""
        model, nudged = self.equations.model, self._nudged(family, quantities, names, inputs)
        at = join([*self._read(names, inputs).values()])
        if only is None and self.goes_backwards(quantities, names):
            return *self._row_by_row(quantities, names, inputs), at
        if self.is_reversed(family):
            return *_in_reverse(nudged, at), at
        # A search for a steady state is the same for every element of an array.
        hoists = family != "trajectory" and model.has_array_inputs and only is None
        return *in_forward(nudged, at, hoists=hoists, only=only), at

    def _derivatives(
        self, family: str, outputs: Sequence[Output], inputs: Inputs
    ) -> tuple[Any, Array]:
        names = list(dict.fromkeys(output.wrt for output in outputs if output.derivative))
        quantities, packing = list(dict.fromkeys(x.quantity for x in outputs)), self.packing(names)
        results, slopes, status, at = self.jacobian(family, quantities, names, inputs)
        values = {x.name: results[x.quantity] for x in outputs if not x.derivative}
        for output in (x for x in outputs if x.derivative):
            i, value = names.index(output.wrt), results[output.quantity]
            slope = packing.part(jnp.moveaxis(slopes[output.quantity], 0, -1), i)
            if output.kind.nan_is_never:
                slope = jnp.where(jnp.isnan(value), jnp.nan, slope)
            if output.derivative == "elasticity":
                value = jnp.expand_dims(value, range(value.ndim, slope.ndim))
                slope = jnp.where(value == 0, 0, slope * packing.part(at, i) / value)
            values[output.name] = slope
        return values, status

    def _family(
        self,
        family: str,
        wanted: Sequence[Quantity],
        p: Values,
        inputs: Inputs,
        differentiable: bool,
    ) -> Results:
        equations = self.equations
        if family == "trajectory":
            return (trajectory if self.method.in_our_loop else sampled_trajectory)(
                equations,
                p,
                wanted,
                self.horizon,
                inputs.times,
                self.method,
                inputs.limits,
                values_only=not differentiable,
                state=inputs.state,
            )
        if family == "branching":
            method = self.method if self.method.adaptive else Method()
            return outbreak_probability(
                equations, p, wanted, self.horizon, inputs.times, method, inputs.limits
            )
        if family == "daily":
            return daily_r0(equations, p, wanted, self.horizon, inputs.times)
        if family == "periodic":
            method = self.method if self.method.adaptive else Method()
            value, status = periodic.r0_periodic(
                equations, p, method, inputs.limits, differentiable=differentiable
            )
            return {wanted[0]: value}, status
        if family == "r0":
            value, found = reproduction.r0(equations, p)
            results, status = {wanted[0]: value}, status_of(found)
        else:
            if family == "endemic":
                y, exists, status = endemic(equations, p, self.method)
            else:
                (y, found), exists = disease_free(equations, p), jnp.array(True)
                status = status_of(found)
            results = {q: _at_rest(equations, q.target, y, p) for q in wanted if q.target}
            if Quantity("jacobian") in wanted:
                jacobian = jacobian_at(equations, p, y)
                results[Quantity("jacobian")] = jnp.where(exists, jacobian, jnp.nan)
            results = {quantity: results[quantity] for quantity in wanted}
        return results, status


def _at_rest(equations: Equations, name: str, y: Arrays, p: Values) -> Array:
    """A compartment or observable in the steady state `y`, averaged over any forcing."""
    if name in equations.index:
        return y[equations.index[name]]
    return average(equations, p, lambda t, pieces: equations.observe(name, t, y, p, pieces))


def _in_reverse(nudged: Callable[[Array], Results], at: Array) -> tuple[Any, Any, Array]:
    """One pass gives the derivatives of a single value for every parameter."""
    results, pull_back, status = jax.vjp(nudged, jnp.zeros_like(at), has_aux=True)
    if sum(x.size for x in results.values()) == 1:
        (slopes,) = pull_back(jax.tree.map(jnp.ones_like, results))
        return results, {q: slopes.reshape(-1, *x.shape) for q, x in results.items()}, status
    flat, unravel = ravel_pytree(results)
    (rows,) = jax.vmap(lambda one: pull_back(unravel(one)))(jnp.eye(len(flat), dtype=flat.dtype))
    return results, jax.vmap(unravel)(rows.T), status


def in_forward(
    nudged: Callable[[Array], tuple[Any, Array]],
    at: Array,
    *,
    hoists: bool = False,
    only: Array | None = None,
) -> tuple[Any, Any, Array]:
    """Values, their derivatives with a leading axis over `at`, and a status.

    One solve for each parameter, in a loop, so the compiled code does not grow with their number.
    """

    def along(i: Array) -> tuple[Any, Any, Array]:
        # The solver judges a derivative against its state, so the direction has a natural size.
        direction = jnp.maximum(jnp.abs(at), 1) * (jnp.arange(len(at)) == i)
        results, slopes, status = jax.jvp(nudged, (jnp.zeros_like(at),), (direction,), has_aux=True)
        return results, jax.tree.map(lambda slope: slope / direction.sum(), slopes), status

    each = jnp.arange(len(at)) if only is None else only.astype(int)[None]
    results, slopes, statuses = lax.map(hoisted(along, each[0]) if hoists else along, each)
    return jax.tree.map(lambda x: x[0], results), slopes, statuses.max()
