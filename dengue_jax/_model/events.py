"""Sudden changes of the state, at set times or when a trigger rises through zero."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._types import Dims
from .dims import ByElement, number_or_array
from .forcing import SHORTEST_REPEAT, checked_count
from .quantities import NON_NEGATIVE, Parameter, Value, as_dims, check_names, one_number

Setting = float | ByElement | Callable[[Any], Any]  # a number, an array, or a function of `p`
NUMBERS = ("start", "delay", "every", "count", "campaigns")
REPORT = "{}_report"  # the event that closes each reporting period of another


class Counted(NamedTuple):
    """A named flow that an event reads: its last report, or else its total so far."""

    flow: str
    dims: Dims
    is_reported: bool


class EventFlow(NamedTuple):
    """A named flow counts the rise of a compartment in a jump or, with a `sign` of -1, its fall."""

    name: str
    compartment: str
    sign: int


@dataclass(frozen=True)
class Event:
    """Made by `event`. `Model.with_events` fills in its `dims` and what it `reads`."""

    function: Callable[[Any, Any, Any], Any]
    when: Callable[[Any, Any, Any], Any] | None = None
    start: Setting | None = None
    every: Setting | None = None
    count: Setting | None = None
    delay: Setting | None = None
    campaigns: Setting | None = None
    report_every: float | None = None
    dims: Dims = ()  # along which each element has days of its own
    reads: Mapping[str, Counted] = field(default_factory=dict)  # by their names in `y`
    flows: tuple[EventFlow, ...] = ()

    @property
    def repeats(self) -> bool:
        """Whether it goes on for ever at even intervals, as periodic forcing does."""
        return self.when is None and self.every is not None and self.count is None

    @property
    def limit(self) -> str:
        """The number that, if it is given, ends the event for good."""
        return "campaigns" if self.when is not None and self.every is not None else "count"

    def parameters(self, name: str) -> dict[str, Parameter]:
        """The event's numbers, by suffix."""
        most = 1 if self.every is None and self.when is None else math.inf
        count = "times that {} happens" if self.limit == "count" else "rounds of {} in a campaign"
        described = {
            "start": ("day", "day of the first {}", (-math.inf, math.inf)),
            "delay": ("day", "time from the trigger to {}", NON_NEGATIVE),
            "every": ("day", "time from one {} to the next", (SHORTEST_REPEAT, math.inf)),
            "count": ("1", count, (0, most)),
            "campaigns": ("1", "most campaigns of {}", NON_NEGATIVE),
        }
        return {
            key: Parameter(getattr(self, key), unit, meaning.format(name), bounds)
            for key, (unit, meaning, bounds) in described.items()
            if getattr(self, key) is not None
        }

    def held_in(self, name: str) -> dict[str, str]:
        """For each flow that the event `name` reads, the compartment that holds what it sees."""
        return {
            key: f"{name}_{'reported' if x.is_reported else 'total'}_{x.flow}"
            for key, x in self.reads.items()
        }

    def counted_in(self, name: str) -> dict[str, str]:
        """And the one to which the flow is added as it moves."""
        return self.held_in(name) | {
            key: f"{name}_unreported_{x.flow}" for key, x in self.reads.items() if x.is_reported
        }


def event(
    function: Callable[[Any, Any, Any], Any],
    start: Value | None = None,
    every: Value | None = None,
    count: Value | None = None,
    *,
    when: Callable[[Any, Any, Any], Any] | None = None,
    delay: Value | None = None,
    campaigns: Value | None = None,
    report_every: float | None = None,
    dims: str | Sequence[str] = (),
    into: Mapping[str, str | Sequence[str]] | None = None,
    out_of: Mapping[str, str | Sequence[str]] | None = None,
) -> Event:
    """Change some compartments in an instant, on set days or `when` something happens.

    If the trigger or any of the numbers is an array, say by place, each place has the event on
    days of its own, and only its own elements then take their new values.

    Parameters
    ----------
    function
        ``function(t, y, p)`` returns the new values of the compartments that change, by name.
    start, every, count
        The day of the first, the days between them, and how many there are. With `every` and no
        `count` they go on to the end. For an event called `x` they become the parameters
        `x_start`, `x_every` and `x_count`. `start` and `count` may be functions of `p`.
    when
        In place of `start`: the event happens each time ``when(t, y, p)`` rises through zero,
        at most `count` times. If it is above zero on day 0, it happens then. With `every`, each
        rise starts a campaign of `count` rounds.
    delay
        The days from the rise of the trigger to the first round; the parameter `x_delay`. The
        trigger is not watched again until the last round is over.
    campaigns
        With `when` and `every`, the most campaigns there may be; the parameter `x_campaigns`.
    report_every
        The days in a reporting period. The trigger and the function may then read a named flow,
        such as ``y.cases``, for its amount in the last period that has ended. ``y.total_cases``,
        the amount since the run began, needs no period.
    dims
        Those along which the elements act on their own, where the shapes do not tell.
    into, out_of
        Count what it moves in named flows. With ``into={"doses": "V"}`` the flow `doses` has what
        the event adds to `V`, and with ``out_of={"killed": ["M", "L"]}`` the flow `killed` has what
        it takes from those. `total_doses` and `discounted_doses` are then outputs.

    Examples
    --------
    >>> model = dj.Model("still", lambda t, y, p: [dj.death("M", 0)], compartments={"M": 800})
    >>> fog = dj.event(lambda t, y, p: {"M": y.M / 2}, start=5, every=7, count=3)
    >>> dj.simulate(model.with_events(fog=fog), days=30, outputs="final_M")["final_M"].item()
    100.0
    """
    if not callable(function):
        raise InputError(
            "An event needs a function f(t, y, p) that returns new values, such as "
            f"lambda t, y, p: {{'S': 0.5 * y.S}}, not {function!r:.60}."
        )
    if when is None and start is None and every is None:
        raise InputError("Say when the event happens: give start=, every= or when=.")
    if when is not None and not callable(when):
        raise InputError(
            f"when must be a function such as lambda t, y, p: y.I - p.alarm, not {when!r:.60}. "
            "For a set day, use start=."
        )
    if when is not None and start is not None:
        raise InputError(
            "An event has either when= or start=. For the days from the trigger to the event, use "
            "delay=. To hold a trigger back until a day, write "
            "when=lambda t, y, p: jnp.minimum(y.I - p.alarm, t - p.day)."
        )
    if when is None and delay is not None:
        raise InputError("delay= counts from a trigger, so it needs when=. Or add it to start=.")
    if campaigns is not None and (when is None or every is None):
        raise InputError("campaigns= needs when= and every=. For single rounds, use count=.")
    can_repeat = every is not None or when is not None
    return Event(
        function,
        when,
        start=_setting("start", 0.0 if when is None and start is None else start),
        every=None if every is None else number_or_array("every", every),
        count=_count("count", count, can_repeat),
        delay=_setting("delay", delay),
        campaigns=_count("campaigns", campaigns, can_repeat),
        report_every=None if report_every is None else one_number("report_every", report_every),
        dims=as_dims(dims),
        flows=_flows(into, out_of),
    )


def _flows(into: object, out_of: object) -> tuple[EventFlow, ...]:
    found: dict[str, list[EventFlow]] = {}
    for keyword, given, sign in (("into", into, 1), ("out_of", out_of, -1)):
        wrong = InputError(
            f"{keyword} must give each flow a compartment or a list of them, as in "
            f"{keyword}={{'doses': 'V'}}, but is {given!r:.60}."
        )
        if not isinstance(given := {} if given is None else given, Mapping):
            raise wrong
        check_names("flow", given)
        for name, ends in given.items():
            ends = ends if isinstance(ends, list | tuple) else [ends]
            if not ends or not all(isinstance(x, str) for x in ends):
                raise wrong
            if name in found:
                raise InputError(
                    f"{name} is in into= and out_of=, and would count a move twice. Keep one."
                )
            found[name] = [EventFlow(name, x, sign) for x in ends]
    return tuple(flow for flows in found.values() for flow in flows)


def _setting(name: str, value: Value | None) -> Setting | None:
    return value if value is None or callable(value) else number_or_array(name, value)


def _count(name: str, value: Value | None, can_repeat: bool) -> Setting | None:
    count = _setting(name, value)
    if count is not None and not callable(count):
        given = count.value if isinstance(count, ByElement) else count
        each: Any = list(given.values()) if isinstance(given, Mapping) else given
        for number in np.unique(each):
            checked_count(number, can_repeat=can_repeat, name=name)
    return count
