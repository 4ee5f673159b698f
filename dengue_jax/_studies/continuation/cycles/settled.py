"""Find the cycle on which a run settles, whatever its time scale."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..curve import Curve, Point
from ..events import repeats_after
from ..problem import SEGMENTS, Failure, Problem
from .problem import Cycles

AT_REST = "comes to rest"
_LEGS, _SAMPLES = 32, 32  # a window is run in legs, which are then sampled side by side
_TURNS = 12  # that a window should hold; it is stretched until it does
_MOST_WINDOWS = 40
_TRIES = 8  # windows that hold enough turns
_SKIPPED = 2  # windows between tries, which are run without sampling
_STILL = 1e-5  # a relative swing
_RETURNS, _LOOPS = 0.05, 0.4  # of the swing: the gap at a return worth a guess, and at a loop
_CLOSER = 3  # times as near as an earlier return, a later one must be to be worth another guess
_DIED_OUT = 1e-12  # of a compartment's peak
_REPEATS = 1e-5  # the relative gap within which a cycle is a shorter one, gone round again


def settled_cycle(cycles: Cycles, x: np.ndarray, value: float) -> Point | str:
    """The stable cycle that the run from `x` approaches, or else what the run does."""
    window, peaks, swings = _first_window(cycles, x, value), np.abs(x), []
    for _ in range(_MOST_WINDOWS):
        path = _path(cycles, x, value, window)
        if not np.isfinite(path).all():
            return "fails"
        x, late, sizes = path[-1], path[len(path) // 2 :], np.abs(path).max(axis=0)
        peaks = np.maximum(peaks, sizes)
        # A compartment that fades steadily is on its way to zero, unlike one in a trough.
        fading = (np.diff(np.abs(path), axis=0) <= 0).all(axis=0) | ~cycles.positive
        gone = fading & (sizes <= _DIED_OUT * peaks)
        path[:, gone] = 0
        moving = np.ptp(late, axis=0) > _STILL * np.maximum(sizes, cycles.floor)
        if not moving.any() and not _is_repelled(cycles, x, value):
            return AT_REST
        above = late[:, moving] > late[:, moving].mean(axis=0)
        if 2 * (above[1:] & ~above[:-1]).sum(axis=0).max(initial=0) < _TURNS:
            window *= 2.5
            continue
        for guess in _guesses(cycles, path, value, window):
            if point := _stable_cycle(cycles, guess):
                return point
        swings.append(np.ptp(late, axis=0))
        if len(swings) == _TRIES:
            if (np.diff(swings, axis=0) <= 0).all():  # a spiral, and no cycle inside it was found
                return AT_REST
            break
        for _ in range(_SKIPPED):
            x = cycles.later(x[None], value, np.array([window]))[0]
    return "keeps moving without settling on a cycle"


def _rates(cycles: Cycles, x: np.ndarray, value: float) -> np.ndarray:
    with suppress(Failure):
        return np.linalg.eigvals(Problem.like(cycles).linearise(np.append(x, value)).blocks[0])
    return np.ones(1)


def _first_window(cycles: Cycles, x: np.ndarray, value: float) -> float:
    return _TURNS / (np.abs(_rates(cycles, x, value)).max() or 1)


def _is_repelled(cycles: Cycles, x: np.ndarray, value: float) -> bool:
    """Whether a state that has barely moved may only be slow to leave."""
    rates = _rates(cycles, x, value)
    return bool(np.any((rates.real > 0) & (rates.imag != 0)) and cycles.flow(x[None], value).any())


def _path(cycles: Cycles, x: np.ndarray, value: float, days: float) -> np.ndarray:
    legs = [x]
    for _ in range(_LEGS - 1):
        legs.append(cycles.later(legs[-1][None], value, np.array([days / _LEGS]))[0])
    offsets = np.tile(np.arange(_SAMPLES), _LEGS) * days / (_LEGS * _SAMPLES)
    return cycles.later(np.repeat(legs, _SAMPLES, axis=0), value, offsets)


def _guesses(cycles: Cycles, path: np.ndarray, value: float, days: float) -> Iterator[np.ndarray]:
    """The end of the path, from each of the last times that it passed the same place."""
    late = path[len(path) // 2 :]
    shape = np.where((path > 0).all(axis=0) & cycles.positive, np.log(path), path)
    sizes = np.where((path > 0).all(axis=0) & cycles.positive, 1, np.abs(late).max(axis=0))
    shape /= np.maximum(np.where(sizes > 0, sizes, 1), cycles.floor)
    chords = np.diff(shape, axis=0)
    # At a middling speed the samples are neither far apart nor bunched.
    recent = np.linalg.norm(chords[-len(path) // _TURNS :], axis=1)
    end = len(chords) - len(recent) + np.argsort(recent)[len(recent) // 2]
    ahead = (shape[:end] - shape[end]) @ chords[end]
    swing, loops, within = np.linalg.norm(np.ptp(shape[-len(late) :], axis=0)), 0, _RETURNS
    for i in np.flatnonzero((ahead[:-1] < 0) & (ahead[1:] >= 0))[::-1]:
        share = ahead[i] / (ahead[i] - ahead[i + 1])
        gap = np.linalg.norm(shape[i] + share * chords[i] - shape[end]) / swing
        loops += int(gap < _LOOPS)
        if gap < within:
            within = gap / _CLOSER
            length, count, apart = end - i - share, SEGMENTS * loops, days / len(path)
            rows, rest = np.divmod(i + share + length * np.arange(count) / count, 1)
            nodes = cycles.later(path[rows.astype(int)], value, rest * apart)
            yield np.append(nodes, [length * apart, value])


def _stable_cycle(cycles: Cycles, guess: np.ndarray) -> Point | None:
    curve = Curve.of(cycles)
    with suppress(Failure):
        u = curve.correct(guess, logarithmic=True).u
        if np.all(np.ptp(cycles.nodes(u), axis=0) < _STILL * curve.sizes(u)):
            return None
        periods = cycles.periods(u)
        for fewer in range(1, periods):
            if periods % fewer == 0 and repeats_after(curve, u, fewer, _REPEATS):
                u = np.append(cycles.nodes(u)[: fewer * SEGMENTS], [u[-2] * fewer / periods, u[-1]])
                break
        point = curve.without_traces(curve.correct(u))
        return None if point.spectrum.unstable or point.spectrum.is_singular else point
    return None
