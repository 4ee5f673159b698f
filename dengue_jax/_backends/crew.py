"""Choose the kernels that run a function, and keep to that choice's promises through a run."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import jax
import numpy as np

from .._compiler.graph import Unsupported
from .._errors import InputError, warn
from . import trial
from .kernel import Arrays, DeviceError, Kernel, Tick
from .mapping import Mapped
from .opencl import devices
from .placement import Placement
from .sharing import Call, Member
from .threads import run_together

Result = TypeVar("Result")

# `auto` looks for a card once the processor needs longer than building a kernel for one takes.
LARGE_JOB_SECONDS = 5.0
_FEWEST_TIMED = 16  # points; fewer leave lanes empty, and say nothing of the processor's speed


@dataclass(eq=False)
class Usage:
    """What the calls of one run have in common."""

    placement: Placement
    tolerance: float = 1e-5  # within which a device must agree with the processor
    points_to_come: int = 0  # in this call and later ones, if that is known
    places: dict[str, None] = field(default_factory=dict)  # that have computed something
    is_over: bool = False
    warnings: dict[str, str] = field(default_factory=dict)  # by subject
    is_quiet: bool = False  # another process gives the warnings
    _dropped: set[str] = field(default_factory=set)
    _crews: dict[Mapped, "Crew"] = field(default_factory=dict)
    _lock: threading.RLock = field(default_factory=threading.RLock)

    def crew(self, mapped: Mapped) -> "Crew":
        with self._lock:
            if mapped not in self._crews:
                self._crews[mapped] = Crew(mapped, self)
            return self._crews[mapped]

    def warn_once(self, subject: str, message: str) -> None:
        if subject not in self.warnings:
            self.warnings[subject] = message
            if not self.is_quiet:
                warn(message)

    def drop(self, place: str, error: Exception) -> None:
        self._dropped.add(place)
        self.warn_once(place, f"{place} {error}. The run goes on without it.")

    def trusts(self, place: str) -> bool:
        return place not in self._dropped


class Crew:
    """Under `auto` the processor is the `base`, and devices join it once they pass a trial."""

    def __init__(self, mapped: Mapped, usage: Usage) -> None:
        self._mapped, self._usage = mapped, usage
        self._base: Member | None = None
        self._devices: list[Member] = []
        self._trials: dict[str, Future] = {}
        self._search: Future | None = None
        self._may_grow = usage.placement.backend == "auto"
        self._seconds = 0.0
        self._lock = threading.Lock()
        self._fell_back = False
        try:
            self._build(usage.placement)
        except Unsupported as what:
            backend = "simd" if self._may_grow else usage.placement.backend
            problem = f"The {backend} back end cannot compile {what}."
            if not self._may_grow:
                raise InputError(f"{problem} Rewrite that part, or use backend='vmap'.") from None
            advice = "Using the slower vmap back end; pass backend='vmap' to silence this."
            usage.warn_once("vmap", f"{problem} {advice}")
            self._base, self._fell_back = Member(mapped.vmap(on_processor=True)), True

    def _build(self, placement: Placement) -> None:
        mapped = self._mapped
        if placement.backend == "vmap":
            self._devices = [Member(mapped.vmap())]
        elif placement.backend == "opencl":
            chosen = devices.chosen(placement.devices, mapped.dtype)
            mapped.source()
            built = run_together([partial(_attempt, mapped.opencl, x) for x in chosen])
            self._devices = [Member(x) for x in built if not isinstance(x, DeviceError)]
            for device, error in zip(chosen, built, strict=True):
                if isinstance(error, DeviceError):
                    self._lose(f"opencl on {device}", error)
        else:
            if placement.devices:
                devices.chosen(placement.devices, mapped.dtype)  # a mistake is refused at once
            self._base = Member(mapped.simd())

    @property
    def batch_points(self) -> int:
        """How many points a call should have to fill the devices; 0 if there are none."""
        return sum(member.kernel.launch_points for member in self._devices)

    def __call__(self, args: Arrays, count: int, threads: int, tick: Tick) -> list[np.ndarray]:
        call = Call(args, count, threads, tick)
        while call.done < count:
            began, members = time.perf_counter(), self._members_for(count - call.done)
            if len(members) > 1:
                failed = call.share(members)
            else:
                (member,) = members
                growing = self._may_grow and member is self._base
                outcome = _attempt(
                    call.work, member, member.piece(count, threads) if growing else count
                )
                failed = {member: outcome} if isinstance(outcome, DeviceError) else {}
            with self._lock:
                self._seconds += time.perf_counter() - began
                for member, error in failed.items():
                    if member is self._base:
                        raise type(error)(f"{member.kernel.place} {error}.") from error
                    self._devices = [x for x in self._devices if x is not member]
                    self._lose(member.kernel.place, error)
                if self._may_grow:
                    self._grow(call)
        self._usage.places |= call.places
        return call.results

    def _members_for(self, count: int) -> list[Member]:
        base, usable = self._base, [x for x in self._devices if self._usage.trusts(x.kernel.place)]
        if base is None:
            if not usable:
                raise DeviceError("Every device has failed. Try 'dengue-jax devices --check'.")
            return usable
        usable = [x for x in usable if x.least_seconds * base.rate < count]
        displaced = any(x.kernel.on_processor for x in usable)
        outrun = base.rate < trial.WORTHWHILE * sum(x.rate for x in usable)
        return usable if displaced or outrun else [*usable, base]

    def _lose(self, place: str, error: DeviceError) -> None:
        if self._base is None and not self._devices:
            raise type(error)(f"{place} {error}.") from error
        self._usage.drop(place, error)

    def _grow(self, call: Call) -> None:
        """Look for devices if the job is large, try them, and take on those that have passed."""
        base, usage = self._base, self._usage
        assert base is not None
        if self._search is None:
            ahead = (max(usage.points_to_come, call.count) - call.done) / base.rate
            # The seconds so far speak for a study, which makes many calls and announces none.
            if max(ahead, self._seconds / 2) > LARGE_JOB_SECONDS and call.count >= _FEWEST_TIMED:
                sample = trial.sample_of(call.args, call.count)
                self._search = trial.in_background(partial(self._start_trials, base, sample))
        elif self._search.done():
            self._search.result()
            for place, future in list(self._trials.items()):
                if future.done():
                    del self._trials[place]
                    if isinstance(error := future.exception(), Exception):
                        usage.drop(place, error)
                    elif member := future.result():
                        self._devices = [*self._devices, member]
            self._may_grow = bool(self._trials)

    def _start_trials(self, base: Member, sample: Arrays) -> None:
        usage = self._usage

        def is_wanted() -> bool:
            return not usage.is_over and threading.main_thread().is_alive()

        def run(build: Callable[[], Kernel]) -> Member | None:
            return trial.tried(build(), base, sample, usage.tolerance, is_wanted)

        for place, build in self._candidates().items():
            if usage.trusts(place) and is_wanted():
                self._trials[place] = trial.in_background(partial(run, build))

    def _candidates(self) -> dict[str, Callable[[], Kernel]]:
        mapped, choice = self._mapped, devices.effective_choice(self._usage.placement.devices)
        found = devices.chosen(choice, mapped.dtype) if choice else devices.cards(mapped.dtype)
        if found and not self._fell_back:
            return {f"opencl on {x}": partial(mapped.opencl, x) for x in found}
        if jax.default_backend() == "cpu":
            return {}
        return {mapped.vmap().place: mapped.vmap}


def _attempt(action: Callable[..., Result], *args: object) -> Result | DeviceError:
    try:
        return action(*args)
    except DeviceError as error:
        return error
