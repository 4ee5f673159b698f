"""What R0, orbit diagrams and campaigns cost, against plain trajectories or diffrax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import peers
from measuring import CORES, best_seconds, report, seconds
from workloads import WORKS, seasonal

import dengue_jax as dj

MODEL, WORK = dj.models.sei_asei, WORKS["a"]
YEARS, BURN_IN = 300, 200


def timed_sweeps(*sweeps, repeats=2):
    """Seconds a point for each (model, grid, outputs), compile time apart."""

    def run(model, grid, outputs):
        dj.sweep(model, grid, outputs=outputs, backend="simd", progress=False)

    for model, grid, outputs in sweeps:
        run(model, {name: values[:1] for name, values in grid.items()}, outputs)
    times = best_seconds(*(lambda x=x: run(*x) for x in sweeps), repeats=repeats)
    return [
        t / np.prod([len(x) for x in grid.values()])
        for t, (_, grid, _) in zip(times, sweeps, strict=True)
    ]


def orbit_diagram_with_diffrax(rtol):
    """A year at a time, with the tangent renormalised in between."""

    def field(t, state, p):
        values, slopes = jax.jvp(
            lambda y: jnp.stack(seasonal(t, y, p, jnp)), (state[:3],), (state[3:],)
        )
        return jnp.concatenate([values, slopes])

    def one(p):
        def year(state, _):
            state = diffrax.diffeqsolve(
                diffrax.ODETerm(field),
                diffrax.Tsit5(),
                0.0,
                365.0,
                1.0,
                state,
                p,
                stepsize_controller=diffrax.PIDController(
                    rtol, jnp.repeat(jnp.array([1e-100, rtol]), 3)
                ),
                adjoint=diffrax.ForwardMode(),
                throw=False,
            ).ys[0]
            size = jnp.linalg.norm(state[3:])
            return state.at[3:].divide(size), (state[1], jnp.log(size))

        strobes, growth = jax.lax.scan(
            year, jnp.array([0.1, 1e-4, 1e-3, 1, 1e-3, 1e-3]), length=YEARS
        )[1]
        return jnp.append(strobes[BURN_IN:], growth[BURN_IN:].mean() / 365)

    with jax.enable_x64(True):
        mapped = jax.jit(jax.vmap(one)).lower(np.zeros((125, 2))).compile()

    def solve(_, tiles):
        with jax.enable_x64(True):
            return [np.asarray(mapped(tile)) for tile in tiles]

    return lambda epsilon: peers.in_tiles(
        solve, np.column_stack([epsilon, 0 * epsilon + 0.5]), 125, CORES
    )


def orbit_diagram_line():
    def ours(epsilon, rtol=1e-6):
        options = {"days": YEARS * 365, "burn_in": BURN_IN * 365, "rtol": rtol, "progress": False}
        return dj.sweep(
            dj.models.seasonal_eip,
            {"epsilon": epsilon},
            outputs=["strobe_I_h", "lyapunov"],
            backend="simd",
            **options,
        )

    epsilon, theirs, results = np.linspace(0, 1, 1000), orbit_diagram_with_diffrax(1e-6), []
    exact = ours(epsilon, 1e-10)
    (fast,), slow = (
        best_seconds(lambda: ours(epsilon)),
        seconds(lambda: results.append(theirs(epsilon))),
    )
    regular = exact.lyapunov.values < 0  # chaotic runs cannot be compared value by value
    errors = [
        np.median(np.abs(strobes / exact.strobe_I_h.values - 1).max(axis=1)[regular])
        for strobes in (ours(epsilon).strobe_I_h.values, results[0][:, :-1])
    ]
    detail = f"{fast:.2f} s against {slow:.1f} s; median errors {errors[0]:.0e} and {errors[1]:.0e}"
    return [
        "speed of an orbit diagram over vmap(diffeqsolve)",
        f"{slow / fast:.0f}",
        ">= 20",
        detail,
    ]


def main():
    million = WORK.grid(10**6)
    campaigns = {
        "c_m_start": np.linspace(0, 300, 60),
        "c_m_duration": np.linspace(5, 120, 60),
        "c_m_level": np.linspace(0, 0.2, 60),
    }
    trajectory, r0, periodic, campaign, constant = timed_sweeps(
        (MODEL, million, ["total_cases"]),
        (MODEL, million, ["r0", *(f"r0_elasticity_{name}" for name in MODEL.params)]),
        (MODEL, WORK.grid(64_000), ["r0_periodic"]),
        (MODEL.force(c_m=dj.pulse(0, 0, 0)), campaigns, ["total_cases"]),
        # The same mosquitoes as between pulses: with no control the larvae set shorter steps.
        (
            MODEL,
            {"beta": np.linspace(0.39, 0.41, 400), "I0": np.linspace(100, 110, 400)},
            ["total_cases"],
        ),
    )

    def line(measure, cost, base, target):
        return [
            measure,
            f"{cost / base:.2f}",
            target,
            f"{1e6 * cost:.2f} against {1e6 * base:.2f} us a point",
        ]

    lines = [
        line("cost of r0 with all elasticities over a trajectory", r0, trajectory, "< 1"),
        line("cost of r0_periodic over a trajectory", periodic, trajectory, "<= 30"),
        line("cost of a campaign over the same model with no pulse", campaign, constant, "<= 1.5"),
        line("cost of a campaign over the control grid", campaign, trajectory, ""),
        orbit_diagram_line(),
    ]
    report("analyses", ["measure", "value", "target", "detail"], lines)


if __name__ == "__main__":
    main()
