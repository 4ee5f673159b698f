"""The values to estimate, each mapped from its range onto 0 to 1, where the search works."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._errors import InputError
from ..._model.declaration import INITIAL_PREFIX, storable
from ..._model.forcing import YEAR, Seasonal
from ..._model.model import Model, declared, inputs_of
from ..._model.quantities import Parameter
from ..._model.spline import Spline
from ..._types import Shape
from ..checks import checked_range
from .observing import FitRequest, Observations, fixed_and_free
from .reports import REPORTED_SHARE, REPORTING

USUAL = ("beta", "epsilon", "phase", "I0")
_I0_RANGE = (1e-3, 1e5)  # people; below 1 stands for a season that starts late
_SPREAD = 100  # either side of the default, where the model sets no limit
_NOISE_SPREAD = 1e5  # so that a negative binomial may be as good as a Poisson
_POSITIVE = (1e-300, math.inf)
_LOG_FROM = 20  # the ratio of a range's ends
_WHOLE_PERIOD = 1e-3  # relative; so that (0, 6.28) and (0, 365.25) wrap round too
_LINEAR_BELOW = 1e-8  # of the highest start, where a log scale gives way so as to reach zero


@dataclass(frozen=True)
class Range:
    """On a log scale, `value + shift` is what is logged, so that the range can start at zero."""

    name: str
    low: float
    high: float
    log: bool = False
    shift: float = 0.0
    wraps: bool = False

    @property
    def bend(self) -> float:
        """The second derivative of the value by the unit, over the first."""
        return self._span * self.log

    def unit(self, value: np.ndarray) -> np.ndarray:
        value = np.clip(value, self.low, self.high)
        if self.log:
            return np.log((value + self.shift) / (self.low + self.shift)) / self._span
        return (value - self.low) / self._span

    @property
    def _span(self) -> float:
        if self.log:
            return math.log((self.high + self.shift) / (self.low + self.shift))
        return self.high - self.low

    def value(self, unit: Any, xp: Any = np) -> Any:
        """`xp` is NumPy, or JAX's."""
        if self.log:
            value = (self.low + self.shift) * xp.exp(xp.clip(unit, 0, 1) * self._span) - self.shift
        else:
            value = self.low + unit * self._span
        return value if self.wraps else xp.clip(value, self.low, self.high)

    def slope(self, unit: np.ndarray) -> np.ndarray:
        return self._span * (self.value(unit) + self.shift if self.log else np.ones_like(unit))


@dataclass(frozen=True)
class Unknown(Range):
    """All the entries of an array have the same range."""

    shape: Shape = ()
    # That of a likelihood's own parameter is by series.
    default: np.ndarray = field(default_factory=lambda: np.zeros(()), compare=False)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def range(self) -> Range:
        return Range(self.name, self.low, self.high, self.log, self.shift, self.wraps)


def _named(keyword: str, given: object) -> dict[str, object]:
    if not isinstance(given, Iterable):
        raise InputError(
            f"{keyword} must be a list of names or a dict of ranges, not {given!r:.60}."
        )
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"{keyword} must hold names, but has {name!r:.60}.")
    return {x: given[x] if isinstance(given, Mapping) else None for x in names}


def free_ranges(
    request: FitRequest, free: object, shared: object, shares: Collection[str]
) -> tuple[dict[str, object], tuple[str, ...]]:
    """The inputs and noises to estimate, each with the user's range or None; and what is shared.

    `shares` names the reported shares that are estimated.
    """
    model, fixed, known = request.model, request.params, inputs_of(request.model)
    common = {} if shared is None else _named("shared", shared)
    if free is None:
        if not (is_usual := set(USUAL) <= known.keys()) and not common:
            raise InputError(
                f"Say which parameters of {model.name} to estimate, with free (--free): a list of "
                f"names, or a dict of (low, high) ranges. It has: {', '.join(model.params)}."
            )
        usual = usual_names(model) if is_usual else []
        free = [name for name in usual if name not in (*fixed, *request.labelled)]

    def checked(given: Mapping[str, object]) -> dict[str, object]:
        for name in given:
            if name == REPORTING and name not in (*known, *shares):
                raise InputError("To estimate the reported share, give reporting=(low, high).")
            if name in shares and given[name] is not None:
                raise InputError(f"Give the range of {name} only in reporting=.")
            if name in request.fixed_noise:
                raise fixed_and_free(name)
        others = (*request.free_noise, *shares)
        return {k if k in others else checked_name(model, k, fixed): x for k, x in given.items()}

    ranges, common = checked(_named("free", free)), checked(common)
    for name, ends in common.items():
        if ends is not None and ranges.get(name) is not None:
            raise InputError(f"{name} has a range in both free and shared. Give one.")
        ranges[name] = ranges.get(name) if ends is None else ends
    if not ranges.keys() - {*request.free_noise, *shares}:
        raise InputError("No parameter is left to estimate. Name at least one in free (--free).")
    return {name: x for name, x in ranges.items() if name not in shares}, tuple(common)


def usual_names(model: Model) -> list[str]:
    """A curve for beta leaves nothing for a sine to do."""
    if spline_of(model, "beta_values"):
        return ["beta_values", "I0"]
    return [f"{name}_values" if spline_of(model, f"{name}_values") else name for name in USUAL]


def spline_of(model: Model, name: str) -> Spline | None:
    """The one whose values `name` holds."""
    splines = {f"{k}_values": x for k, x in declared(model).forcings if isinstance(x, Spline)}
    return splines.get(name)


def checked_name(model: Model, name: str, fixed: Collection[str]) -> str:
    """The name of an input to estimate, as a result has it."""
    declared(model).check_input(name)
    if spline_of(model, f"{name}_values"):
        raise InputError(
            f"{name} follows a spline, so its own value has no effect. Estimate {name}_values."
        )
    if (name := storable(name, spaces=False)) in fixed:
        raise fixed_and_free(name)
    return name


def unknown_of(
    model: Model, name: str, given: object, default: np.ndarray, in_fractions: bool
) -> Unknown:
    shape = declared(model).shape(inputs_of(model)[name].dims)
    found = _on_its_scale(model, name, given, float(default.mean()), in_fractions)
    return replace(found, shape=shape, default=default)


def _on_its_scale(
    model: Model, name: str, given: object, default: float, in_fractions: bool
) -> Unknown:
    parameter, period = inputs_of(model)[name], period_of(model, name)
    is_seed = inputs_of(model).base_of(name) == "I0"
    is_start = is_seed or name.startswith(INITIAL_PREFIX)
    low, high = parameter.bounds
    if given is not None:
        low, high = _allowed_range(name, given, parameter)
    elif math.isfinite(high - low):
        pass
    elif period and parameter.unit in ("day", "days"):
        low, high = 0.0, period
    elif is_start and in_fractions:
        low, high = max(low, 0.0), min(high, 1.0)
    elif is_seed:
        low, high = max(low, _I0_RANGE[0]), min(high, _I0_RANGE[1])
    elif default > 0 and not period:
        low, high = max(low, default / _SPREAD), min(high, default * _SPREAD)
    else:
        raise InputError(
            f"{name} has no natural range. Give one, as in free={{{name!r}: (low, high)}} "
            f"(--free {name}=LOW:HIGH)."
        )
    if period and any(
        math.isclose(high - low, x, rel_tol=_WHOLE_PERIOD) for x in (period, 2 * math.pi)
    ):
        return Unknown(name, low, high, wraps=True)
    if is_start and low == 0:  # a start acts as a factor on the outbreak
        return Unknown(name, low, high, log=True, shift=high * _LINEAR_BELOW)
    return Unknown(name, low, high, log=not period and 0 < low * _LOG_FROM <= high)


def _allowed_range(name: str, given: object, parameter: Parameter) -> tuple[float, float]:
    parameter.check(name, ends := checked_range(name, given))
    return ends


def unknown_share(name: str, given: object) -> Unknown:
    return Unknown(name, *_allowed_range(name, given, REPORTED_SHARE), log=True)


def unknown_noise(data: Observations, name: str, column: str, given: object) -> Unknown:
    """A likelihood's own parameter. A named one starts at the median of its default prior."""
    family = data.likelihoods[column].family
    if family is None and given is None:
        raise InputError(
            f"The likelihood reads p.{name}, which is no parameter of {data.job.model.name} and no "
            f"column of the table. Give it a range, as in free={{{name!r}: (low, high)}}, or a "
            "value in params=."
        )
    first = np.ones(len(data.seasons.times))
    if family:
        first *= family.prior.median() * (data.spread(column) if family.in_data_units else 1)
    if given is None:
        low, high = float(first.min() / _NOISE_SPREAD), float(first.max() * _NOISE_SPREAD)
    else:
        low, high = _allowed_range(
            name, given, Parameter(1, bounds=_POSITIVE) if family else Parameter(1)
        )
    found = Unknown(name, low, high, log=0 < low * (1 if family else _LOG_FROM) <= high)
    return replace(found, default=first if family else found.value(first / 2))


def period_of(model: Model, name: str) -> float | None:
    """The days after which `name` repeats, if it is a phase."""
    name = inputs_of(model).base_of(name)
    for forced, forcing in declared(model).forcings:
        if isinstance(forcing, Seasonal) and name == f"{forced}_phase":
            return forcing.period
    return (model.period or YEAR) if name == "phase" else None
