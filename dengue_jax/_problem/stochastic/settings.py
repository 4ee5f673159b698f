"""The keywords of a stochastic run."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..._data.tables.options import as_list
from ..._errors import InputError
from ..._integrate.methods import BINOMIAL, STOCHASTIC_SOLVERS
from ..._model.declaration import storable
from ..._model.quantities import one_number

ADAPTIVE = "adaptive"  # the dt of a recipe, if steps follow the state
_LEAPS_A_DAY = 1024  # that such a run may take, beyond the limit on events
_DEFAULT_MOST_EVENTS = 20_000_000  # a second or two for each vector of runs that goes that far
_MOST_COUNTED = 2**32 - 2  # steps or replicates; the generator's counter has a word for each
_MOST_SEED = 2**64 - 1


@dataclass(frozen=True)
class Stochastic:
    solver: str
    replicates: int
    seed: int
    has_fixed_step: bool
    common: bool | tuple[str, ...] = False  # the inputs that share random numbers, or all

    @classmethod
    def checked(
        cls, solver: object, replicates: object, seed: object, dt: object, common: object = None
    ) -> "Stochastic | None":
        """None for a solver of ODEs."""
        shared = _checked_common(common)
        if not (isinstance(solver, str) and solver.lower() in STOCHASTIC_SOLVERS):
            if replicates is not None or seed is not None:
                raise InputError(
                    "replicates and seed are for stochastic runs. Add solver='exact' or "
                    "solver='binomial', or leave them out."
                )
            if shared:
                raise InputError(
                    "common_random_numbers is for stochastic runs. Add solver='binomial' or "
                    "solver='exact', or leave it out."
                )
            return None
        return cls(
            solver.lower(),
            1 if replicates is None else _within("replicates", replicates, 1, _MOST_COUNTED),
            0 if seed is None else _within("seed", seed, 0, _MOST_SEED),
            dt is not None,
            shared,
        )

    @property
    def adapts(self) -> bool:
        """Whether it takes steps, and chooses their length."""
        return self.solver == BINOMIAL and not self.has_fixed_step

    def recipe(self, dt: float) -> dict[str, object]:
        """Its entries among those that decide a store's numbers."""
        step = dt if self.has_fixed_step else ADAPTIVE if self.adapts else None
        found = {
            "solver": self.solver,
            "replicates": self.replicates,
            "seed": self.seed,
            "dt": step,
        }
        common = self.common if isinstance(self.common, bool) else list(self.common)
        return found | ({"common_random_numbers": common} if common else {})

    def steps(self, days: float, dt: float | None, max_steps: object) -> tuple[float, int]:
        """The length of a step and the most of them."""
        dt = days if dt is None else one_number("dt", dt)
        if 0 < dt < 4 * days / _MOST_COUNTED:
            raise InputError(f"dt={dt:g} makes {days / dt:.2g} steps; the most is a billion.")
        if max_steps is None:
            steps = (
                days / dt if self.has_fixed_step and dt > 0 else self.adapts * _LEAPS_A_DAY * days
            )
            return dt, min(_DEFAULT_MOST_EVENTS + int(steps), _MOST_COUNTED)
        return dt, _within("max_steps", max_steps, 1, _MOST_COUNTED)


def _checked_common(common: Any) -> bool | tuple[str, ...]:
    if common is None or isinstance(common, bool | np.bool_):
        return bool(common)
    names = as_list(common)
    if not all(isinstance(name, str) for name in names):
        raise InputError(
            f"common_random_numbers is True, or a list of the names of axes, not {common!r:.60}."
        )
    return tuple(sorted({storable(name, spaces=False) for name in names})) or False


def _within(name: str, value: object, least: int, most: int) -> int:
    number = int(value) if isinstance(value, Integral) else one_number(name, value)
    if isinstance(value, bool) or number % 1 or not least <= number <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(number)
