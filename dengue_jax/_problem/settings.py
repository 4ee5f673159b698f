"""Check what a user sets for a run, once, before any work."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._backends.registry import Placement
from .._errors import InputError, unknown_name
from .._integrate.diffeqsolve import Diffeqsolve, choose
from .._integrate.horizon import Times
from .._integrate.methods import Method
from .._integrate.system import Limits
from .._model.declaration import INITIAL_PREFIX, Declaration
from .._model.dims import aligned, check_swept, is_data_array, is_position, sweep_dims
from .._model.equations import Equations
from .._model.model import Model, Preset, declared, equations_of
from .._model.quantities import NON_NEGATIVE, Parameter, finite_numbers, one_number
from .continuing import Earlier
from .keywords import unknown_keyword
from .scenarios import from_file, has_scenarios
from .starting import Calendar, Start, as_dates, checked_start, lined_up, start_on
from .stochastic.keys import REPEAT
from .stochastic.settings import Stochastic

_DEFAULT_RTOL = {"float64": 1e-6, "float32": 1e-4}
_LONGEST_RUN = 1e9  # days
_MOST_SAVE_TIMES = 100_000  # in a list, which becomes a table in the compiled code
_MOST_PIECES = 1e9  # steps or entries for one point, which takes minutes
_FOR_SWEEP_ONLY = ("store", "overwrite", "progress", "extend")


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """The keywords that `sweep` documents, checked as far as they can be without a model."""

    days: float = 365
    start: Any = None
    after: Any = None
    outputs: Sequence[str] | str | None = None
    params: Mapping[str, Any] | None = None
    initial: Mapping[str, Any] | None = None
    save_every: float | Sequence[float] | None = None
    t_eval: Sequence[float] | None = None
    burn_in: float = 0
    solver: object = "auto"
    stepsize_controller: Any = None
    adjoint: Any = None
    rtol: float | None = None
    atol: float = 0
    max_steps: int | None = None
    max_step: float | None = None
    dt: float | None = None
    replicates: int | None = None
    seed: int | None = None
    common_random_numbers: bool | Sequence[str] | None = None
    dtype: str = "float64"
    backend: str = "auto"
    devices: Sequence[int | str] | int | str | None = None
    client: Any = None

    placement: Placement = field(init=False)
    times: Times = field(init=False)
    method: Method = field(init=False)
    limits: Limits = field(init=False)
    stochastic: Stochastic | None = field(init=False)

    def __post_init__(self) -> None:
        if self.after is not None:
            earlier = Earlier.of(self.after)
            vars(self).update(earlier.settings(self.solver, vars(self)), after=earlier)
            vars(self).update(start=earlier.start if self.start is None else self.start)
        placement = Placement.checked(self.backend, self.devices)
        dtype = checked_dtype(self.dtype)
        save_every, t_eval = self.save_every, self.t_eval
        if save_every is not None and t_eval is not None:
            raise InputError("Give either save_every, a spacing, or t_eval, a list of times.")
        if (
            np.iterable(save_every)
            and not isinstance(save_every, str)
            and as_dates("save_every", save_every) is not None
        ):
            save_every, t_eval = None, save_every  # type: ignore[assignment]
        if save_every is not None and finite_numbers("save_every", save_every).size > 1:
            save_every, t_eval = None, save_every  # type: ignore[assignment]
        times = checked_times(self.days, self.burn_in, save_every)
        days, start = times.days, checked_start(self.start)
        if isinstance(start, Start) and start.day:
            times = Times(start.day + days, start.day + times.burn_in, times.save_every, start.day)  # type: ignore[arg-type]
        is_placed = not isinstance(start, np.datetime64)  # or else `on_its_calendar` checks again
        if t_eval is not None and is_placed:
            t_eval = checked_save_times(t_eval, times, getattr(start, "calendar", None))
        solver, dt, max_steps = self.solver, self.dt, self.max_steps
        if stochastic := Stochastic.checked(
            solver, self.replicates, self.seed, dt, self.common_random_numbers
        ):
            solver = "tsit5"  # which a stochastic run does not use
            dt, max_steps = stochastic.steps(days, dt, max_steps)
        max_step = checked_max_step(self.max_step, self.dt, days)
        method = choose(solver, self.stepsize_controller, self.adjoint, fixed_steps=dt is not None)
        rtol, atol = self._tolerances(method)
        limits = checked_limits(method, days, dtype, rtol, atol, max_steps, dt, max_step)
        method = method.for_accuracy(limits.rtol, dtype)
        if isinstance(method, Diffeqsolve):
            if is_placed:
                method = method.for_a_run(times.first, times.days, limits.max_steps)
            if placement.backend.through_xla and placement.devices is None:
                placement = Placement.checked("vmap")
        vars(self).update(
            save_every=save_every, t_eval=t_eval, max_step=max_step, stochastic=stochastic
        )
        vars(self).update(days=days, burn_in=one_number("burn_in", self.burn_in), start=start)
        vars(self).update(
            placement=placement, dtype=dtype, times=times, method=method, limits=limits
        )

    def _tolerances(self, method: Method) -> tuple[Any, Any]:
        if (controller := self.stepsize_controller) is None or not method.adaptive:
            return self.rtol, self.atol
        if self.rtol is not None or self.atol != 0:
            raise InputError("stepsize_controller has its own rtol and atol. Give them only there.")
        return controller.rtol, controller.atol

    @classmethod
    def keywords(cls) -> list[str]:
        return [entry.name for entry in fields(cls) if entry.init]

    @classmethod
    def of(cls, **options: Any) -> "Settings":
        """From a user's keywords, which may be misspelt."""
        for keyword in options:
            if keyword in _FOR_SWEEP_ONLY:
                if keyword in ("progress", "extend"):
                    raise InputError(f"{keyword}= is for dj.sweep only.")
                raise InputError(
                    f"{keyword}= is for sweeps and studies. dj.save stores any other result."
                )
            if keyword not in cls.keywords():
                raise unknown_keyword(keyword, cls.keywords())
        return cls(**options)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Settings":
        """From those of a function's arguments that are settings."""
        return cls(**{name: arguments[name] for name in cls.keywords() if name in arguments})

    @property
    def calendar(self) -> Calendar | None:
        return self.start.calendar if isinstance(self.start, Start) else None

    def on_its_calendar(self, model: Declaration) -> tuple[Declaration, "Settings"]:
        """With a date of `start` made one of the model's days, and its series lined up."""
        if isinstance(self.start, np.datetime64):
            return replace(self, start=start_on(model, self.start)).on_its_calendar(model)
        return lined_up(model, self.calendar) if self.calendar else model, self

    @property
    def given(self) -> dict[str, Any]:
        """`params` and `initial`, by the name of the input."""
        found: dict[str, Any] = {}
        for what, prefix in (("params", ""), ("initial", INITIAL_PREFIX)):
            if (values := getattr(self, what)) is not None and not hasattr(values, "items"):
                raise InputError(f"{what} must be a dict of numbers by name, not {values!r:.60}.")
            found |= {} if values is None else {f"{prefix}{k}": x for k, x in values.items()}
        return found

    @property
    def firmly_given(self) -> set[str]:
        """Of those, the ones that are not a preset's, which gives way to what is swept."""
        return self.given.keys() - (self.params if isinstance(self.params, Preset) else ())

    def going_on(self, model: Declaration, swept: Collection[str]) -> "Settings":
        """With the inputs that carry over from `after`, and its state as `model` takes it."""
        if self.after is None or self.after.cube:
            return self
        given, preset = {*self.firmly_given, *swept}, self.given.keys() - self.firmly_given
        params = {} if self.params is None else dict(self.params.items())
        params = {name: x for name, x in params.items() if name not in preset & {*swept}}
        for name, value in self.after.params(model, given).items():
            if name not in preset or is_data_array(value):
                params[name] = value
        equations = equations_of(model.with_series_as_inputs())
        day = self.start.day if isinstance(self.start, Start) else math.nan
        after = self.after.for_runs(equations, given, day, is_stochastic=bool(self.stochastic))
        return replace(self, params=params, after=after)

    def on_axes(self, axes: Mapping[str, Collection[str]]) -> "Settings":
        """With each dim among `common_random_numbers` replaced by the inputs that vary along it."""
        if not self.stochastic or isinstance(common := self.stochastic.common, bool):
            return self
        names = [name for dim in common for name in axes.get(dim, [dim])]
        is_a_table = "point" in common and "point" in axes
        return replace(self, common_random_numbers=names + [REPEAT] * is_a_table)

    @cached_property
    def for_odes(self) -> "Settings":
        """For the outputs of a stochastic sweep that need no run."""
        unset: dict[str, Any] = dict.fromkeys(
            ["replicates", "seed", "dt", "max_steps", "client", "common_random_numbers", "after"]
        )
        return replace(self, solver="auto", **unset) if self.stochastic else self

    def placed_alike(self, **options: Any) -> "Settings":
        """For a study's inner job: the defaults and `options`, on the same back end and devices."""
        return Settings(backend=self.backend, devices=self.devices, **options)


def fixed_values(
    model: Model | Declaration, params: Any, initial: Any, swept: Mapping[str, Any]
) -> dict[str, Any]:
    """The number, or the array, for every input that is not swept and does not follow others."""
    model = declared(model)
    known = model.inputs
    chosen: dict[str, Any] = {}
    labelled = set[str]()
    model.check_cubes_are_swept(swept)
    for what, values, prefix in (("params", params, ""), ("initial", initial, INITIAL_PREFIX)):
        if values is not None and not hasattr(values, "items"):
            raise InputError(f"{what} must be a dict of numbers by name, not {values!r:.60}.")
        for name, value in () if values is None else values.items():
            if isinstance(values, Preset) and name in swept:
                continue
            if prefix and not model.is_compartment(str(name).partition("[")[0]):
                raise unknown_name("compartment", name, model.wholes)
            if _repeats(value, swept.get(f"{prefix}{name}")):
                continue
            if any(f"{prefix}{name}" in x for x in (chosen, swept, labelled)):
                raise InputError(f"{prefix}{name} is given twice. Either sweep it or fix it, once.")
            key = f"{prefix}{name}"
            model.check_input(key)
            if axes := sweep_dims(key, value, known[key].dims, model.dims):
                check_swept(key, axes, swept)
                labelled.add(key)
                continue
            value = known[key].in_its_unit(key, from_file(value) if known[key].dims else value)
            chosen[key] = aligned(key, value, known[key].dims, model.dims)
    for name, values in {**chosen, **swept}.items():
        if is_position(name):
            continue
        model.check_input(name)
        if not has_scenarios(values):
            known[name].check(name, values)
    defaults: dict[str, Any] = {
        name: x.default for name, x in known.items() if not callable(x.default)
    }
    varied = {*swept, *labelled}
    return {name: value for name, value in (defaults | chosen).items() if name not in varied}


def check_elements(equations: Equations, given: Collection[str]) -> None:
    """`given` names all that is set or swept."""
    inputs = equations.model.inputs
    elements = {name: element for name in given if (element := inputs.element(name))}
    taken: dict[tuple[str, int], str] = {}
    following = equations.following(given) if elements else []
    for name, element in elements.items():
        for position in element.positions.tolist():
            if (first := taken.setdefault((element.base, position), name)) != name:
                raise InputError(f"{first} and {name} set the same element. Give it once.")
        if element.base in following:
            raise InputError(
                f"{name} cannot be set by itself, as the default of {element.base} follows a "
                f"forcing. Give all of {element.base} in params= as well."
            )


def values_taken(model: Declaration, given: Mapping[str, ArrayLike]) -> dict[str, ArrayLike]:
    """For each input, all the numbers that it or any of its elements takes."""
    values = {name: x for name, x in given.items() if not model.inputs.element(name)}
    parts: dict[str, list[ArrayLike]] = {}
    for name, x in given.items():
        if (element := model.inputs.element(name)) and element.base in values:
            parts.setdefault(element.base, [values[element.base]]).append(x)
    return values | {name: np.concatenate(each, axis=None) for name, each in parts.items()}


def _repeats(value: object, column: np.ndarray | None) -> bool:
    """Whether a table of points has just this number in every row, as one made of draws may."""
    if column is None or not isinstance(value, Real) or has_scenarios(column):
        return False
    return np.size(column) > 1 and bool(np.all(column == value))


def positive(name: str, value: Any) -> float:
    if (number := one_number(name, value)) <= 0:
        raise InputError(f"{name} must be positive, but is {number:g}.")
    return number


def not_negative(name: str, value: Any) -> float:
    return float(Parameter(0, bounds=NON_NEGATIVE).check(name, one_number(name, value)))


def spacing(name: str, value: object, days: float) -> float:
    if (step := positive(name, value)) < days / _MOST_PIECES:
        raise InputError(
            f"{name} is {step:g}, which cuts {days:g} days into too many pieces; the most is "
            f"{_MOST_PIECES:,.0f}. Raise {name} to at least {days / _MOST_PIECES:.3g}, or shorten "
            "the run."
        )
    return step


def whole_number(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if (number := one_number(name, value)) > most:
        raise InputError(f"{name} is {number:g}; the most is {most:,}.")
    if number < least or not number.is_integer():
        raise InputError(f"{name} must be a whole number of at least {least}, but is {number:g}.")
    return int(number)


def checked_times(days: Any, burn_in: Any, save_every: Any) -> Times:
    times = Times(
        positive("days", days),
        one_number("burn_in", burn_in),
        1.0 if save_every is None else spacing("save_every", save_every, positive("days", days)),
    )
    if times.days > _LONGEST_RUN:
        raise InputError(f"days is {times.days:g}; the most is {_LONGEST_RUN:g}.")
    if not 0 <= times.burn_in < times.days:
        raise InputError(
            f"burn_in is {times.burn_in:g}, but must be at least 0 and less than days "
            f"({times.days:g}), which includes it."
        )
    return times


def checked_save_times(
    t_eval: object, times: Times, calendar: Calendar | None = None
) -> tuple[float, ...]:
    if (dates := as_dates("t_eval", t_eval)) is not None:
        if calendar is None:
            raise InputError("t_eval holds dates, so the run needs a date as start= too.")
        t_eval = calendar.days(dates)
    if (listed := np.atleast_1d(finite_numbers("t_eval", t_eval))).ndim > 1:
        raise InputError("t_eval must be a flat list of times, in days.")
    if not 0 < listed.size <= _MOST_SAVE_TIMES:
        raise InputError(
            f"t_eval has {listed.size:,} times, but may have 1 to {_MOST_SAVE_TIMES:,}. For even "
            "spacing use save_every."
        )
    if (back := np.flatnonzero(np.diff(listed) <= 0)).size:
        raise InputError(
            f"The times to save must increase, but {listed[back[0] + 1]:g} follows "
            f"{listed[back[0]]:g}. np.unique sorts them and drops repeats."
        )
    if listed[0] < times.burn_in or listed[-1] > times.days:
        if times.start is not None or calendar:
            ends = np.array([times.burn_in, times.days])
            on = " ({} to {})".format(*calendar.dates(ends)) if calendar else ""
            raise InputError(
                f"The times to save run from day {listed[0]:g} to {listed[-1]:g}, but the run has "
                f"outputs from day {ends[0]:g} to {ends[1]:g}{on}. They count from the model's day "
                "0, and not from the start."
            )
        raise InputError(
            f"The times to save run from {listed[0]} to {listed[-1]}, but must lie between "
            f"burn_in ({times.burn_in:g}) and days ({times.days:g}). Set days= to the last of them."
        )
    return tuple(listed.tolist())


def checked_max_step(max_step: object, dt: object, days: float) -> float | None:
    if max_step is None or (isinstance(max_step, float) and max_step == math.inf):
        return None
    longest = spacing("max_step", max_step, days)
    if dt is not None and positive("dt", dt) > longest:
        raise InputError("dt fixes the step, and is longer than max_step. Give one of the two.")
    return longest


def checked_dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    if name not in _DEFAULT_RTOL:
        raise unknown_name("dtype", name, _DEFAULT_RTOL)
    return name


def checked_limits(
    method: Method,
    days: float,
    dtype: str,
    rtol: Any,
    atol: Any,
    max_steps: Any,
    dt: Any,
    max_step: float | None = None,
) -> Limits:
    rtol = _DEFAULT_RTOL[dtype] if rtol is None else one_number("rtol", rtol)
    tightest = 10 ** math.ceil(math.log10(5 * np.finfo(dtype).eps))
    if not tightest <= rtol < 1:
        raise InputError(
            f"rtol is {rtol:g}, but in {dtype} it must be from {tightest:g} to below 1."
        )
    if (atol := one_number("atol", atol)) < 0:
        raise InputError(f"atol must not be negative, but is {atol:g}.")
    longest = max_step or math.inf
    dt = min(1.0, longest) if dt is None else spacing("dt", dt, days)
    if max_steps is None:
        max_steps = 100_000 + math.ceil(days * (100 + 2 / longest if method.adaptive else 2 / dt))
    return Limits(
        rtol,
        atol,
        min(whole_number("max_steps", max_steps), 2**31 - 128 if dtype == "float32" else 2**53),
        dt,
        longest,
    )
