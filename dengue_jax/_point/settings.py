"""Check what a user sets for a run, once, before any work."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from .._analysis.trajectory import Times
from .._backends.placement import Placement
from .._errors import InputError, unknown_name
from .._model.declaration import INITIAL_PREFIX, Declaration
from .._model.model import Model, Preset, inputs_of
from .._model.quantities import one_number
from .._solve.methods import Method
from .._solve.system import Limits

_DEFAULT_RTOL = {"float64": 1e-6, "float32": 1e-4}
_LONGEST_RUN = 1e9  # days
_FOR_SWEEP_ONLY = ("store", "overwrite", "client", "progress")


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """The keywords that `sweep` documents, checked as far as they can be without a model."""

    days: float = 365
    outputs: Sequence[str] | str | None = None
    params: Mapping[str, float] | None = None
    initial: Mapping[str, float] | None = None
    save_every: float | None = None
    burn_in: float = 0
    solver: object = "auto"
    rtol: float | None = None
    atol: float = 0
    max_steps: int | None = None
    dt: float | None = None
    dtype: str = "float64"
    backend: str = "auto"
    devices: Sequence[int | str] | int | str | None = None

    placement: Placement = field(init=False)
    times: Times = field(init=False)
    method: Method = field(init=False)
    limits: Limits = field(init=False)

    def __post_init__(self) -> None:
        placement = Placement.checked(self.backend, self.devices)
        dtype = checked_dtype(self.dtype)
        times = checked_times(self.days, self.burn_in, self.save_every)
        method = Method.choose(self.solver, fixed_steps=self.dt is not None)
        limits = checked_limits(
            method, times.days, dtype, self.rtol, self.atol, self.max_steps, self.dt
        )
        vars(self).update(
            placement=placement, dtype=dtype, times=times, method=method, limits=limits
        )

    @classmethod
    def keywords(cls) -> list[str]:
        return [entry.name for entry in fields(cls) if entry.init]

    @classmethod
    def of(cls, **options: Any) -> "Settings":
        """From a user's keywords, which may be misspelt."""
        for keyword in options:
            if keyword in _FOR_SWEEP_ONLY:
                raise InputError(f"{keyword}= is for dj.sweep only.")
            if keyword not in cls.keywords():
                raise unknown_name("keyword", keyword, cls.keywords())
        return cls(**options)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Settings":
        """From those of a function's or a command's arguments that are settings."""
        return cls(**{name: arguments[name] for name in cls.keywords() if name in arguments})

    def placed_alike(self, **options: Any) -> "Settings":
        """For a study's inner job: the defaults and `options`, on the same back end and devices."""
        return Settings(backend=self.backend, devices=self.devices, **options)


def fixed_values(
    model: Model | Declaration, params: Any, initial: Any, swept: Mapping[str, Any]
) -> dict[str, float]:
    """The number for every input that is not swept and does not follow others."""
    known = inputs_of(model)
    chosen: dict[str, Any] = {}
    for what, values, prefix in (("params", params, ""), ("initial", initial, INITIAL_PREFIX)):
        if values is not None and not hasattr(values, "items"):
            raise InputError(f"{what} must be a dict of numbers by name, not {values!r:.60}.")
        for name, value in () if values is None else values.items():
            if isinstance(values, Preset) and name in swept:
                continue
            if prefix and name not in model.compartments:
                raise unknown_name("compartment", name, model.compartments)
            if f"{prefix}{name}" in chosen or f"{prefix}{name}" in swept:
                raise InputError(f"{prefix}{name} is given twice. Either sweep it or fix it, once.")
            chosen[f"{prefix}{name}"] = one_number(f"{prefix}{name}", value)
    for name, values in {**chosen, **swept}.items():
        if name in model.compartments:
            raise InputError(
                f"{name} is a compartment. Its starting value is {INITIAL_PREFIX}{name}."
            )
        if name not in known:
            raise unknown_name("parameter", name, known)
        known[name].check(name, values)
    defaults = {name: float(x.default) for name, x in known.items() if not callable(x.default)}
    return {name: value for name, value in (defaults | chosen).items() if name not in swept}


def positive(name: str, value: Any) -> float:
    if (number := one_number(name, value)) <= 0:
        raise InputError(f"{name} must be positive, but is {number:g}.")
    return number


def whole_number(name: str, value: Any, least: int = 1) -> int:
    number = one_number(name, value)
    if number < least or not number.is_integer():
        raise InputError(f"{name} must be a whole number of at least {least}, but is {number:g}.")
    return int(number)


def checked_times(days: Any, burn_in: Any, save_every: Any) -> Times:
    times = Times(
        positive("days", days),
        one_number("burn_in", burn_in),
        1.0 if save_every is None else positive("save_every", save_every),
    )
    if times.days > _LONGEST_RUN:
        raise InputError(f"days is {times.days:g}; the most is {_LONGEST_RUN:g}.")
    if not 0 <= times.burn_in < times.days:
        raise InputError(
            f"burn_in is {times.burn_in:g}, but must be at least 0 and less than days "
            f"({times.days:g}), which includes it."
        )
    return times


def checked_dtype(dtype: Any) -> str:
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = str(dtype)
    if name not in _DEFAULT_RTOL:
        raise unknown_name("dtype", name, _DEFAULT_RTOL)
    return name


def checked_limits(
    method: Method, days: float, dtype: str, rtol: Any, atol: Any, max_steps: Any, dt: Any
) -> Limits:
    rtol = _DEFAULT_RTOL[dtype] if rtol is None else one_number("rtol", rtol)
    tightest = 10 ** math.ceil(math.log10(5 * np.finfo(dtype).eps))
    if not tightest <= rtol < 1:
        raise InputError(
            f"rtol is {rtol:g}, but in {dtype} it must be from {tightest:g} to below 1."
        )
    if (atol := one_number("atol", atol)) < 0:
        raise InputError(f"atol must not be negative, but is {atol:g}.")
    dt = 1.0 if dt is None else positive("dt", dt)
    if max_steps is None:
        max_steps = 100_000 + math.ceil(days * (100 if method.adaptive else 2 / dt))
    return Limits(
        rtol,
        atol,
        min(whole_number("max_steps", max_steps), 2**31 - 128 if dtype == "float32" else 2**53),
        dt,
    )
