"""Points a second against the peers, at equal achieved error.

    python benchmarks/throughput.py [a b c d e f]

The error is the largest relative error over a coarse grid, against a reference that is not ours.
For each target every solver gets the loosest tolerance that meets it, and is then timed on a grid
fine enough to run for a while.
"""

import math
import shutil
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import peers
from measuring import CORES, OUT, best_seconds, report, seconds
from workloads import WORKS, rows

TARGETS = {1e-4: 1, 1e-6: 5, 1e-8: 1}  # error: timed runs
RUN_SECONDS = 0.5
TOLERANCES = 10 ** -np.arange(2, 13.1, 0.5)
ORDERS = np.exp(-2.0 * np.arange(2, 19) + 0.01)  # heyoka's tolerance only chooses its order
OURS = "dengue_jax"


@dataclass
class Entry:
    name: str
    variant: str
    run: Callable  # (grid, tolerance) -> values
    tolerances: np.ndarray
    least_points: int = 64


def entries(key, store):
    import jax
    import zarr

    import dengue_jax as dj
    from dengue_jax._backends.opencl.devices import survey

    work, model = WORKS[key], WORKS[key].model()
    gpus = [device for device in jax.devices() if device.platform != "cpu"]

    def ours(name, variant, least, **options):
        def run(grid, rtol):
            shutil.rmtree(store, ignore_errors=True)
            where = store if work.daily else None
            result = dj.sweep(
                model,
                grid,
                days=work.days,
                outputs=[work.output],
                rtol=rtol,
                store=where,
                progress=False,
                **options,
            )[work.output]
            return result.sum("place", skipna=False) if "place" in result.dims else result

        return Entry(name, variant, run, TOLERANCES, least)

    def peer(name, variant, solve, tolerances=TOLERANCES, least=64):
        def run(grid, tolerance):
            values = solve(rows(grid), float(tolerance))
            if work.daily:
                codec = zarr.codecs.BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")
                zarr.create_array(
                    store,
                    data=values,
                    chunks=(4096, values.shape[1]),
                    compressors=codec,
                    overwrite=True,
                )
            return values

        return Entry(name, variant, run, tolerances, least)

    # Long enough that making a store's files is not what is measured.
    is_large = work.form.field is None
    least = 64_000 if work.daily else 512 if is_large else 4096
    yield ours(OURS, "default", least, backend="simd")
    for solver in {"a": ["rodas5p", "dopri8"], "b": ["dopri8"], "c": ["rodas5p"]}.get(key, []):
        yield ours(f"{OURS}, chosen solver", solver, 4096, backend="simd", solver=solver)
    yield ours(
        f"{OURS} vmap" + ", GPU" * bool(gpus),
        "default",
        2**17 if gpus else 125 if is_large else 1000,
        backend="vmap",
    )
    if devices := [x for x in survey()[0] if x.has_float64]:
        has_card = any(x.kind != "cpu" for x in devices)
        least = 2**17 if has_card else min(least, 16_000)
        yield ours(f"{OURS} opencl" + ", GPU" * has_card, "default", least, backend="opencl")
    if not work.stiff:
        for vectors in () if is_large else (1, 2) if key != "d" else (1,):
            yield peer(
                "heyoka",
                f"{vectors} vectors",
                peers.heyoka_batch(key, CORES, vectors),
                ORDERS,
                27_000 if work.daily else 1000,
            )
        yield peer("Numba", "Dopri5", peers.numba_dopri(key, CORES))
    solver, tile = ("Kvaerno5", 32) if work.stiff else ("Tsit5", 16 if is_large else 128)
    yield peer("vmap(diffeqsolve)", solver, peers.vmapped_diffrax(key, CORES, tile), least=8 * tile)
    for gpu in gpus[:1]:
        yield peer(
            "vmap(diffeqsolve), GPU", solver, peers.vmapped_diffrax(key, 1, 2**15, gpu), least=2**15
        )
    if not is_large:  # where finding its tolerance takes many minutes
        yield peer("SciPy", "LSODA", peers.scipy_lsoda(key, CORES))


def calibrate(key, entry, reference):
    """For each target that the solver can meet, its row of results and the call to time."""
    work = WORKS[key]
    coarse, errors = work.grid(64), {}

    def error(rung):
        if rung not in errors:
            values = np.asarray(entry.run(coarse, entry.tolerances[rung])).reshape(reference.shape)
            errors[rung] = np.nan_to_num(np.abs(values / reference - 1), nan=np.inf).max()
        return errors[rung]

    rung = 0
    start_up = seconds(lambda: error(0))
    for target in TARGETS:
        while rung < len(entry.tolerances) - 1 and error(rung) > target:
            rung += 1
        if error(rung) > target:
            break
        tolerance, trial = entry.tolerances[rung], work.grid(entry.least_points)
        rate = len(rows(trial)) / seconds(partial(entry.run, trial, tolerance))
        grid = work.grid(max(entry.least_points, RUN_SECONDS * rate))
        result = {
            "work": key,
            "solver": entry.name,
            "variant": entry.variant,
            "target": target,
            "error": error(rung),
            "tolerance": tolerance,
            "points": len(rows(grid)),
            "first_call_seconds": start_up,
        }
        yield result, partial(entry.run, grid, tolerance)


def timed(trials):
    """The solvers take turns at each target, so that a noisy moment does not decide a ratio."""
    for target, repeats in TARGETS.items():
        results, calls = zip(*(x for x in trials if x[0]["target"] == target), strict=True)
        for result, best in zip(results, best_seconds(*calls, repeats=repeats), strict=True):
            yield result | {"microseconds": 1e6 * best / result["points"]}


def fastest(results, key, name, target):
    fitting = [r for r in results if (r["work"], r["solver"], r["target"]) == (key, name, target)]
    return min(fitting, key=lambda r: r["microseconds"], default=None)


def draw(results, keys, names, path):
    from matplotlib.figure import Figure

    columns = min(len(keys), 3)
    lines = math.ceil((len(keys) + (len(keys) > 1)) / columns)
    figure = Figure(
        figsize=(4 * columns + 2.6 * (len(keys) == 1), 3.4 * lines), layout="constrained", dpi=110
    )
    panels, handles = figure.subplots(lines, columns, squeeze=False).ravel(), {}
    for ax, key in zip(panels, keys, strict=False):
        for colour, name in enumerate(names):
            if found := [r for target in TARGETS if (r := fastest(results, key, name, target))]:
                style = {
                    "color": f"C{colour}",
                    "marker": "o",
                    "linewidth": 3 if name == OURS else 1.2,
                }
                (handles[name],) = ax.loglog(
                    [r["error"] for r in found], [r["microseconds"] for r in found], **style
                )
        ax.set(
            title=f"({key}) {WORKS[key].title}",
            xlabel="largest relative error",
            ylabel="microseconds a point",
        )
        ax.grid(alpha=0.3)
    for ax in panels[len(keys) :]:
        ax.set_axis_off()
    figure.legend(
        handles.values(), handles, loc="outside right center" if len(keys) == 1 else "lower right"
    )
    figure.savefig(path)


def main(keys):
    results = []
    for key in keys:
        coarse = rows(WORKS[key].grid(64))
        # heyoka's tolerance is not relative in the tails, and it takes no arrays.
        if WORKS[key].stiff or WORKS[key].daily or WORKS[key].form.field is None:
            reference = peers.scipy_lsoda(key, CORES)(coarse, 1e-13)
        else:
            reference = peers.heyoka_batch(key, CORES)(coarse, 1e-17)
        with tempfile.TemporaryDirectory() as folder:
            trials = []
            for entry in entries(key, Path(folder) / "series.zarr"):
                print(f"({key}) {entry.name}, {entry.variant}", file=sys.stderr, flush=True)
                trials += calibrate(key, entry, reference)
            results += timed(trials)
    names = list(dict.fromkeys(r["solver"] for r in results))
    lines = []
    for key in keys:
        for name in names:
            found = [fastest(results, key, name, target) for target in TARGETS]
            if any(found):
                ours, middle = fastest(results, key, OURS, 1e-6), found[1]
                ratio = f"{middle['microseconds'] / ours['microseconds']:.2f}" if middle else "-"
                times = [f"{r['microseconds']:.4g}" if r else "not reached" for r in found]
                shown = middle or found[0]
                lines.append(
                    [
                        key,
                        name,
                        shown["variant"],
                        *times,
                        ratio,
                        f"{shown['first_call_seconds']:.1f}",
                    ]
                )
    header = [
        "work",
        "solver",
        "variant",
        *(f"us at {t:g}" for t in TARGETS),
        "time / ours at 1e-06",
        "first call (s)",
    ]
    report("throughput", header, lines, results)
    draw(results, keys, names, OUT / "work_precision.png")
    draw(results, keys[:1], names, OUT / f"work_precision_{keys[0]}.png")


if __name__ == "__main__":
    main(sys.argv[1:] or list(WORKS))
