"""Other ways to run a sweep, each using every core.

A peer is built from a `Work`, and called with parameter rows and a tolerance. It returns one value
a row, or one for each day.
"""

import copy
import math
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
from scipy.integrate import RK45, odeint
from workloads import WORKS

FUNCTIONS = ("sin", "exp", "sqrt")
PARAMETERS, MOST_STEPS = 4, 3 * 10**5


class Source:
    """Records arithmetic as straight-line code: the fastest form for CPython, Numba and CUDA.

    `number` writes a constant.
    """

    def __init__(self, lines, text, number):
        self.lines, self.number, self.name = lines, number, f"v{len(lines)}"
        lines.append(f"{self.name} = {text}")

    def written(self, x):
        return x.name if isinstance(x, Source) else self.number(float(x))

    def then(self, template, *operands):
        return Source(self.lines, template.format(*map(self.written, operands)), self.number)

    def maximum(self, other):
        return self.then("fmax({}, {})", self, other)

    @classmethod
    def recorded(cls, function, states, number=repr):
        """The assignments that `function(t, y, p, maths)` makes, and its results."""
        lines = []
        t = cls(lines, "t", number)
        y = [cls(lines, f"y[{i}]", number) for i in range(states)]
        p = [cls(lines, f"p[{i}]", number) for i in range(PARAMETERS)]
        return lines, list(map(t.written, function(t, y, p, cls)))

    @classmethod
    def function(cls, form, *, in_place):
        lines, slopes = cls.recorded(form.field, form.states)
        if in_place:
            body = [*lines, *(f"out[{i}] = {x}" for i, x in enumerate(slopes))]
        else:
            body = ["y = y.tolist()", *lines, f"return [{', '.join(slopes)}]"]
        names = {name: getattr(math, name) for name in FUNCTIONS} | {"fmax": max}
        exec("\n    ".join([f"def f(y, t, p{', out' * in_place}):", *body]), names)
        return names["f"]


for _name in FUNCTIONS:
    setattr(Source, _name, lambda x, name=_name: x.then(name + "({})", x))
for _name, _sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}.items():
    setattr(Source, f"__{_name}__", lambda a, b, s=_sign: a.then(f"{{}} {s} {{}}", a, b))
    setattr(Source, f"__r{_name}__", lambda a, b, s=_sign: a.then(f"{{}} {s} {{}}", b, a))


def starts(form, rows):
    return np.stack([np.broadcast_to(x, len(rows)) for x in form.start(rows.T)], axis=1).astype(
        float
    )


def padded(rows):
    return np.pad(rows, [(0, 0), (0, PARAMETERS - rows.shape[1])])


def times_of(work):
    if work.pieces:
        return np.linspace(0, work.days, len(work.pieces) + 1)
    return np.arange(work.days + 1.0) if work.daily else np.array([0.0, work.days])


def in_tiles(solve, rows, tile, threads):
    """Each thread takes every so-many-th tile; the last is padded with a repeated row."""
    tiles = np.pad(rows, [(0, -len(rows) % tile), (0, 0)], "edge").reshape(-1, tile, rows.shape[1])
    results = [None] * len(tiles)

    def work(k):
        results[k::threads] = solve(k, tiles[k::threads])

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(work, range(min(threads, len(tiles)))))
    return np.concatenate(results)[: len(rows)]


@cache
def _python_field(form):
    if form.field is None:
        return lambda y, t, p: form.as_arrays(t, y, p, np)
    return Source.function(form, in_place=False)


def _lsoda(key, rows, rtol):
    work = WORKS[key]
    form = work.log_form or work.form
    atol = [1e-3 * rtol, rtol, rtol] if form.in_logs else rtol * work.atol
    field, times = _python_field(form), times_of(work)

    solve = partial(odeint, field, rtol=rtol, atol=atol, mxstep=MOST_STEPS)

    def one(y, p):
        try:
            for k, piece in enumerate(work.pieces):
                y = solve(y, times[k : k + 2], ([*p[:2], *piece],))[-1]
            return np.tile(y, (len(times), 1)) if work.pieces else solve(y, times, (p,))
        except ArithmeticError:
            return np.full((len(times), len(y)), np.nan)

    with warnings.catch_warnings(action="ignore"):  # a failure shows as a large error
        runs = list(map(one, starts(form, rows), padded(rows).tolist()))
    return form.finish(np.array(runs)[:, slice(None) if work.daily else -1, form.state])


@cache
def _processes(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def scipy_lsoda(key, cores):
    def run(rows, rtol):
        parts = np.array_split(rows, min(4 * cores, len(rows)))
        return np.concatenate(
            list(_processes(cores).map(_lsoda, [key] * len(parts), parts, [rtol] * len(parts)))
        )

    return run


def vmapped_diffrax(key, cores, tile=256, device=None, dtype="float64"):
    import diffrax
    import jax
    import jax.numpy as jnp

    work, device = WORKS[key], device or jax.devices("cpu")[0]
    form, jumps = work.form, times_of(work)[1:-1] if work.pieces else None

    def field(t, y, p):
        if work.pieces:
            p = [*p, *jnp.array(work.pieces)[(t // jumps[0]).astype(int)]]
        return (
            form.as_arrays(t, y, p, jnp) if form.as_arrays else jnp.stack(form.field(t, y, p, jnp))
        )

    def one(p, rtol):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Kvaerno5() if work.stiff else diffrax.Tsit5(),
            0.0,
            float(work.days),
            1e-8 if work.stiff else 0.05,
            jnp.array(form.start(p), float),
            p,
            saveat=diffrax.SaveAt(ts=times_of(work)) if work.daily else diffrax.SaveAt(t1=True),
            stepsize_controller=diffrax.PIDController(rtol, rtol * work.atol, jump_ts=jumps),
            adjoint=diffrax.ForwardMode(),  # a plain loop, with no checkpoints
            max_steps=50_000,
            throw=False,
        )
        return solution.ys[slice(None) if work.daily else -1, form.state]

    mapped = jax.jit(jax.vmap(one, (0, None)))

    def run(rows, rtol):
        def solve(_, tiles):
            with jax.enable_x64(dtype == "float64"):
                tolerance = np.asarray(rtol, dtype)
                return [np.asarray(mapped(jax.device_put(x, device), tolerance)) for x in tiles]

        return in_tiles(solve, np.asarray(rows, dtype), tile, cores)

    return run


def numba_dopri(key, cores, atol=None):
    import numba

    work = WORKS[key]
    form, times, floor = work.form, times_of(work), atol or work.atol
    field = form.with_loops or Source.function(form, in_place=True)
    f = numba.njit(field, fastmath=True, inline="always", error_model="numpy")
    size, state, pieces = form.states, form.state, np.reshape(work.pieces, (-1, 2))
    A, C, E = np.vstack([np.pad(RK45.A, [(0, 0), (0, 1)]), RK45.B]), np.append(RK45.C, 1), RK45.E

    @numba.njit(fastmath=True, error_model="numpy")
    def one(y, p, rtol, out):
        k, trial = np.empty((7, size)), np.empty(size)
        t, dt, out[0], steps = 0.0, 0.05, y[state], 0
        f(y, t, p, k[0])
        for save in range(1, len(times)):
            if len(pieces):
                p[2], p[3] = pieces[save - 1, 0], pieces[save - 1, 1]
                f(y, t, p, k[0])
            while t < times[save] and steps < MOST_STEPS:  # a failure shows as a large error
                steps += 1
                h = min(dt, times[save] - t)
                for stage in range(1, 7):
                    for i in range(size):
                        trial[i] = y[i]
                    for j in range(stage):
                        weight = h * A[stage, j]
                        for i in range(size):
                            trial[i] += weight * k[j, i]
                    f(trial, t + C[stage] * h, p, k[stage])
                norm = 1e-30
                for i in range(size):
                    error = 0.0
                    for j in range(7):
                        error += E[j] * k[j, i]
                    norm += (h * error / (rtol * (floor + max(abs(y[i]), abs(trial[i]))))) ** 2
                proposed = h * min(10.0, max(0.2, 0.9 * (norm / size) ** -0.1))
                if norm <= size or h < 1e-11:  # no step resolves a kink in a trough
                    t, dt = (t + h, proposed) if h == dt else (times[save], max(dt, proposed))
                    for i in range(size):
                        y[i], k[0, i] = trial[i], k[6, i]
                else:
                    dt = proposed
            out[save] = y[state]

    @numba.njit(parallel=True)
    def many(y, p, rtol):
        out = np.empty((len(y), len(times)))
        for row in numba.prange(len(y)):
            one(y[row], p[row], rtol, out[row])
        return out

    def run(rows, rtol):
        numba.set_num_threads(cores)
        with numba.parallel_chunksize(16):
            out = many(starts(form, rows), padded(rows), rtol)
        return out if work.daily else out[:, -1]

    return run


def heyoka_batch(key, cores, vectors=1):
    import heyoka

    work = WORKS[key]
    form, width = work.log_form or work.form, vectors * heyoka.recommended_simd_size()
    y = heyoka.make_vars(*(f"y{i}" for i in range(form.states)))
    maths = SimpleNamespace(
        **{name: getattr(heyoka, name) for name in FUNCTIONS},
        maximum=lambda x, floor: heyoka.relu(x - floor) + floor,
    )
    p, times = [heyoka.par[i] for i in range(PARAMETERS)], times_of(work)
    system = list(zip(y, form.field(heyoka.time, y, p, maths), strict=True))
    days = np.repeat(times[:, None], width, axis=1)

    @cache
    def integrators(tol):
        options = {"tol": tol, "fast_math": True, "compact_mode": len(y) > 20}
        first = heyoka.taylor_adaptive_batch(system, np.zeros((len(y), width)), **options)
        return [first, *(copy.deepcopy(first) for _ in range(cores - 1))]

    def run(rows, tol):
        own = integrators(tol)

        def solve(k, tiles):
            integrator, results = own[k], []
            state, pars = integrator.state, integrator.pars
            pieces, ends = (
                np.reshape(work.pieces, (-1, 2, 1))[:, : len(pars) - 2],
                times[1:].tolist(),
            )
            for tile in tiles.transpose(0, 2, 1):
                state[:], pars[: len(tile) - len(y)] = tile[: len(y)], tile[len(y) :]
                integrator.set_time(0.0)
                if work.daily:
                    results.append(integrator.propagate_grid(days)[-1][:, form.state].T)
                else:
                    for piece, end in zip(pieces, ends, strict=False):
                        pars[2:] = piece
                        integrator.propagate_until(end, max_steps=10**4)
                    integrator.propagate_until(float(work.days), max_steps=MOST_STEPS)
                    results.append(state[form.state].copy())
            return results

        return form.finish(in_tiles(solve, np.hstack([starts(form, rows), rows]), width, cores))

    return run
