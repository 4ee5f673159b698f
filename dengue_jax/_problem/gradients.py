"""Kernels for the derivatives of a function of one point: its Jacobian, and a weighted sum's."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from .._integrate.methods import Method
from .._model.equations import Equations
from .._types import Scalar
from .function import Found, Inputs, PointFunction

GRADIENT = "_gradient"
ENTRY = "_entry"  # among the inputs: which entry of the others a lane differentiates by


def weights_of(output: str) -> str:
    """Among a point's inputs, a column with an entry for each of the output's."""
    return f"_weights of {output}"


@dataclass(frozen=True)
class Derivatives:
    """Of `function`, by the inputs `names`. It holds the `method`, which a retry replaces."""

    function: PointFunction
    method: Method
    names: tuple[str, ...]

    @property
    def equations(self) -> Equations:
        return self.function.equations

    def apart(self, inputs: Inputs, *keys: str) -> tuple[PointFunction, Inputs, dict[str, Array]]:
        """The function and its own inputs; and of the `keys`, those that were given beside them."""
        given = dict(inputs.given)
        taken = {key: given.pop(key) for key in keys if key in given}
        return replace(self.function, method=self.method), inputs._replace(given=given), taken


class Slopes(Derivatives):
    """By all the entries, or by the one in `ENTRY`."""

    def __call__(self, inputs: Inputs) -> tuple[dict[str, Array], Array]:
        function, inputs, taken = self.apart(inputs, ENTRY)
        found, status = dict[str, Array](), jnp.zeros((), int)
        for family in dict.fromkeys(x.kind.family for x in function.outputs):
            outputs = {x.name: x.quantity for x in function.outputs if x.kind.family == family}
            values, slopes, outcome, _ = function.jacobian(
                family, list(outputs.values()), self.names, inputs, taken.get(ENTRY)
            )
            for name, q in outputs.items():
                found[name] = jnp.where(jnp.isnan(values[q]), jnp.nan, slopes[q]).reshape(-1, 1)
            status = jnp.maximum(status, outcome)
        return found, status.astype(jnp.int8)


class Weighted(Derivatives):
    """The outputs, and the `GRADIENT` of their weighted sum, each as a column."""

    def __call__(self, inputs: Inputs) -> tuple[dict[str, Array], Array]:
        outputs = self.function.outputs
        function, inputs, taken = self.apart(inputs, *(weights_of(x.name) for x in outputs))
        weights = [(x, taken[key]) for x in outputs if (key := weights_of(x.name)) in taken]

        def loss(values: Found) -> Scalar:
            # What has no weight may be undefined.
            terms = (
                jnp.where(w == 0, 0, values[x.quantity].reshape(-1, 1)) * w for x, w in weights
            )
            return jnp.stack([x.sum() for x in terms]).sum()

        quantities = list(dict.fromkeys(x.quantity for x in outputs))
        values, gradient, status = function.gradient(quantities, self.names, inputs, loss)
        found = {x.name: values[x.quantity] for x in outputs} | {GRADIENT: gradient}
        return {name: x.reshape(-1, 1) for name, x in found.items()}, status.astype(jnp.int8)
