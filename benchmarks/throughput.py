"""Points a second against the peers, at equal achieved error.

    python benchmarks/throughput.py [a b c ...] [--fastest] [--four-lanes]

The error is the largest relative error over the grid that is timed, against a reference that is
not ours. A slower solver gets a coarser grid, of every so-many-th value. For each target it gets
the loosest tolerance that meets it there. `--fastest` keeps only the peers that ever come first.
`--four-lanes` holds us and heyoka to one vector of four, on the same processor.
"""

import argparse
import itertools
import math
import shutil
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import peers
from measuring import CORES, OUT, best_seconds, report, seconds
from workloads import WORKS, rows

TARGETS = {1e-4: 1, 1e-6: 3, 1e-8: 3}  # error: timed runs
RUN_SECONDS = 0.25  # at least
FEW_POINTS = 25
TOLERANCES = 10 ** -np.arange(2, 13.1, 0.5)
ORDERS = np.exp(-2.0 * np.arange(2, 19) + 0.01)  # heyoka's tolerance only chooses its order
OURS = "dengue_jax"
VECTORS = [1, 2]  # that heyoka is tried with


@dataclass
class Entry:
    name: str
    variant: str
    run: Callable  # (grid, tolerance) -> values
    tolerances: np.ndarray
    least_points: int = 64


def entries(key, store, only_fastest):
    import jax
    import zarr

    import dengue_jax as dj
    from dengue_jax._backends.devices import survey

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
    least = 50_000 if work.daily else 512 if is_large else 4096
    yield ours(OURS, "default", least, backend="simd")
    if not work.stiff:
        for vectors in () if is_large else VECTORS[: 1 if key == "d" else 2]:
            yield peer(
                "heyoka",
                f"{vectors} vectors",
                peers.heyoka_batch(key, CORES, vectors),
                ORDERS,
                27_000 if work.daily else 1000,
            )
        for atol in filter(None, (work.atol, work.other_atol)):
            yield peer("Numba", f"Dopri5, atol {atol:g} rtol", peers.numba_dopri(key, CORES, atol))
    if only_fastest and not work.stiff:
        return
    name = f"{OURS} vmap" + ", GPU" * bool(gpus)
    yield ours(name, "default", 2**17 if gpus else 125 if is_large else 700, backend="vmap")
    able = [x for x in survey().devices if x.hardware.has_float64]
    for driver in dict.fromkeys(x.driver for x in able):
        has_card = any(x.is_card for x in able if x.driver == driver)
        least = 2**17 if has_card else 125 if is_large else 4096
        yield ours(f"{OURS} {driver}" + ", GPU" * has_card, "default", least, backend=driver)
    solver, tile = ("Kvaerno5", 32) if work.stiff else ("Tsit5", 16 if is_large else 128)
    yield peer("vmap(diffeqsolve)", solver, peers.vmapped_diffrax(key, CORES, tile), least=8 * tile)
    for gpu in gpus[:1]:
        yield peer(
            "vmap(diffeqsolve), GPU", solver, peers.vmapped_diffrax(key, 1, 2**15, gpu), least=2**15
        )
    if not is_large:  # where finding its tolerance takes many minutes
        yield peer("SciPy", "LSODA", peers.scipy_lsoda(key, CORES))


def reference_of(key):
    """The answer at each point of the finest grid, along its axes."""
    work = WORKS[key]
    points = rows(work.with_axes_of(work.finest))
    if work.stiff:
        values = peers.scipy_lsoda(key, CORES)(points, 1e-12)
    elif work.daily or work.form.field is None or not work.is_smooth:
        # heyoka's tolerance is not relative in the tails, it takes no arrays, and steps over kinks.
        values = peers.numba_dopri(key, CORES)(points, 1e-11 if work.is_smooth else 1e-12)
    else:
        values = peers.heyoka_batch(key, CORES)(points, 1e-17)
    return values.reshape(*[work.finest] * len(work.ranges), -1)


def part_of(work, reference, points):
    """The coarsest part of the finest grid that has this many points, and its answers."""
    axes, gaps = len(work.ranges), work.finest - 1
    strides = [k for k in range(1, gaps) if gaps % k == 0 and (gaps // k + 1) ** axes >= points]
    stride = max(strides, default=1)
    return work.with_axes_of(gaps // stride + 1), reference[(slice(None, None, stride),) * axes]


def calibrate(key, entry, reference):
    """For each target that the solver can meet, its row of results and the call to time."""
    work = WORKS[key]

    @cache
    def error(points, rung):
        grid, expected = part_of(work, reference, points)
        values = np.asarray(entry.run(grid, entry.tolerances[rung])).reshape(expected.shape)
        return np.nan_to_num(np.abs(values / expected - 1), nan=np.inf).max()

    def loosest(points, target, first):
        rungs = range(first, len(entry.tolerances))
        return next((rung for rung in rungs if error(points, rung) <= target), None)

    start_up, rung, points = seconds(lambda: error(FEW_POINTS, 0)), 0, None
    for target in TARGETS:
        # A few points give a quick start, and the grid that is timed has the last word.
        if (rung := loosest(FEW_POINTS, target, rung)) is None:
            break
        if points is None:
            trial, _ = part_of(work, reference, entry.least_points)
            rate = len(rows(trial)) / seconds(partial(entry.run, trial, entry.tolerances[rung]))
            points = max(entry.least_points, RUN_SECONDS * rate)
        if (rung := loosest(points, target, rung)) is None:
            break
        grid, _ = part_of(work, reference, points)
        result = {
            "work": key,
            "solver": entry.name,
            "variant": entry.variant,
            "target": target,
            "error": error(points, rung),
            "tolerance": entry.tolerances[rung],
            "points": len(rows(grid)),
            "first_call_seconds": start_up,
        }
        yield result, partial(entry.run, grid, entry.tolerances[rung])


def timed(trials):
    """The solvers take turns at each target, so that a noisy moment does not decide a ratio."""
    for target, repeats in TARGETS.items():
        results, calls = zip(*(x for x in trials if x[0]["target"] == target), strict=True)
        for result, best in zip(results, best_seconds(*calls, repeats=repeats), strict=True):
            yield result | {"microseconds": 1e6 * best / result["points"]}


def fastest(results, key, name, target):
    fitting = [r for r in results if (r["work"], r["solver"], r["target"]) == (key, name, target)]
    return min(fitting, key=lambda r: r["microseconds"], default=None)


def cell(result, ours):
    ratio = result["microseconds"] / ours["microseconds"] if ours else math.nan
    return f"{result['microseconds']:.4g} ({ratio:.2f})"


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


def hold_to_four_lanes():
    import heyoka

    from dengue_jax._backends.simd import kernel, native

    native.Target.lanes, heyoka.recommended_simd_size = 4, lambda: 4
    # Two vectors of four would be one of eight, where the processor has those.
    kernel._LARGEST_STEP_FOR_TWO_VECTORS[4], VECTORS[:] = 0, [1]


def main(keys, only_fastest, suffix=""):
    results = []
    for key in keys:
        reference = reference_of(key)
        with tempfile.TemporaryDirectory() as folder:
            trials = []
            for entry in entries(key, Path(folder) / "series.zarr", only_fastest):
                print(f"({key}) {entry.name}, {entry.variant}", file=sys.stderr, flush=True)
                trials += calibrate(key, entry, reference)
            results += timed(trials)
    names = list(dict.fromkeys(r["solver"] for r in results))
    lines = []
    for key, name in itertools.product(keys, names):
        found = [fastest(results, key, name, target) for target in TARGETS]
        if shown := found[1] or found[0]:
            cells = [cell(r, fastest(results, key, OURS, r["target"])) if r else "-" for r in found]
            lines.append(
                [key, name, shown["variant"], *cells, f"{shown['first_call_seconds']:.1f}"]
            )
    times = [f"us at {target:g} (over ours)" for target in TARGETS]
    header = ["work", "solver", "variant", *times, "first call (s)"]
    report(f"throughput{suffix}", header, lines, results)
    draw(results, keys, names, OUT / f"work_precision{suffix}.png")
    draw(results, keys[:1], names, OUT / f"work_precision_{keys[0]}{suffix}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("works", nargs="*", default=[k for k in WORKS if not WORKS[k].is_for_cards])
    parser.add_argument("--fastest", action="store_true")
    parser.add_argument("--four-lanes", action="store_true")
    arguments = parser.parse_args()
    if arguments.four_lanes:
        hold_to_four_lanes()
    main(arguments.works, arguments.fastest, "_four_lanes" * arguments.four_lanes)
