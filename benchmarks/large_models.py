"""Models with arrays of compartments: the wait for a first result, and how the cost grows."""

import time

import numpy as np
from measuring import best_seconds, report, seconds
from workloads import provinces_model

import dengue_jax as dj
from dengue_jax._point.job import Job
from dengue_jax._point.settings import Settings


def cost(places, ages, count):
    """States; first call; nanoseconds and scratch bytes for a state of a point in one step."""
    model, states = provinces_model(places, ages), places * (4 * ages + 2)
    grid, outputs = {"beta": np.linspace(0.2, 0.4, count)}, ["total_cases", "steps"]
    began = time.perf_counter()
    dj.sweep(model, {"beta": [0.3]}, outputs=outputs, days=1, backend="simd")
    first = time.perf_counter() - began
    job = Job(model, grid, Settings(outputs=outputs, backend="simd"))
    steps, kernel = job.at_points(grid)["steps"].sum(), job.traced().simd()
    (took,) = best_seconds(lambda: job.at_points(grid), repeats=2)
    memory = kernel._scratch_bytes / kernel.width / states
    return [f"{states:,}", f"{first:.1f}", f"{1e9 * took / steps / states:.1f}", f"{memory:.0f}"]


def main():
    sizes = [(77, 1, 256), (77, 6, 64), (77, 65, 16)]
    header = ["states", "first call (s)", "ns a state and step", "bytes a state"]
    report("array_sizes", header, [cost(*size) for size in sizes])

    model, grid = provinces_model(77, 6), {"beta": [0.2, 0.3]}
    serotypes = dj.models.four_serotype
    calls = {
        "2,002 states, cases and r0": (
            20,
            lambda: dj.sweep(model, grid, outputs=["total_cases", "r0"]),
        ),
        "four serotypes: r0": (3, lambda: dj.r0(serotypes)),
        "four serotypes: equilibria": (10, lambda: dj.equilibria(serotypes)),
    }
    lines = [[name, f"{seconds(call):.1f}", f"<= {most}"] for name, (most, call) in calls.items()]
    report("array_analyses", ["first result", "seconds", "target"], lines)


if __name__ == "__main__":
    main()
