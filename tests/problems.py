"""Models and independent references that several test files share."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dengue_jax as dj
from dengue_jax._problem.features import Purpose
from dengue_jax._problem.job import Job
from dengue_jax._problem.settings import Settings

ROOT = Path(__file__).resolve().parents[1]
both_backends = pytest.mark.parametrize("backend", ["simd", "vmap"])

# Computed with SciPy and heyoka at tight tolerance, over 365 days.
SEI_ASEI_POINTS = dj.points(
    {
        "beta": [0.4, 0.4, 0.4, 0.25, 0.9, 0.1],
        "epsilon": [0, 0.5, 0.5, 0.7, 0.9, 0.3],
        "c_m": [0, 0, 0.02, 0, 0.1, 0.2],
    }
)
SEI_ASEI_TABLE = {
    "total_cases": [1476112.6, 1493061.8, 248679.02, 50785.513, 1222163.9, 1.1437668],
    "peak_I_h": [106035.11, 162270.27, 17562.965, 3979.0262, 146113.61, 107],
    "peak_day_I_h": [275.567, 173.048, 204.427, 192.990, 156.578, 0],
    "r0": [1.795266, 1.795266, 1.262317, 1.122041, 1.154529, 0.06506818],
    "r0_periodic": [1.795266, 1.747786, 1.224772, 1.062200, 1.022260, 0.06446118],
}


def job_of(model, swept=None, **settings):
    """The one place where tests build the private record of a request."""
    return Job(model, swept or {}, Settings(**settings), Purpose.SWEEP)


def usual_outputs(model):
    """So that the tests of every built-in model share one kernel of each, with 366 saves."""
    finals = (f"final_{x}" for x in model.compartments)
    return ["total_cases", f"peak_{model.infected[0]}", "cases", "r0", *finals]


def sir_flows(t, y, p):
    return [
        dj.birth("S", p.mu),
        dj.infection("S", "I", p.beta * y.I, name="cases"),
        dj.transition("I", "R", p.gamma),
        *(dj.death(c, p.mu) for c in "SIR"),
    ]


sir = dj.Model(
    "sir",
    sir_flows,
    compartments={"S": 0.99, "I": 0.01, "R": 0.0},
    params={"beta": 0.3, "gamma": 0.1, "mu": 4e-5},
    infected=("I",),
)
decay = dj.Model(
    "decay",
    lambda t, y, p: [dj.death("X", p.k, name="lost")],
    compartments={"X": 1.0},
    params={"k": 0.0},
)


def sei_asei_by_hand(t, y, beta=0.4, epsilon=0, c_m=0, c_a=0, thesis=False):
    """The published equations, with cumulative cases last."""
    S, E, I, A, Sm, Em, Im, _ = y  # noqa: E741
    N, mu_m, theta_m, theta_h, mu_h = 1646144, 0.06, 0.1, 0.125, 0.0143 / 365
    C = N / 2
    if thesis:
        mu_m, theta_m, theta_h, mu_h, C = 0.02, 0.02, 0.083, 0.0143, 0.918455
    g, d = 0.5 * beta * (1 + epsilon * np.sin(2 * np.pi * t / 365)) / N, mu_m + c_m
    return [
        mu_h * (N - S) - g * S * Im,
        g * S * Im - (theta_h + mu_h) * E,
        theta_h * E - (theta_h + mu_h) * I,
        2 * (1 - A / C) * (Sm + Em + Im) - (0.13 + c_a) * A,
        0.12 * A - g * Sm * I - d * Sm,
        g * Sm * I - (theta_m + d) * Em,
        theta_m * Em - d * Im,
        theta_h * E,
    ]


SEI_ASEI_START = [1646144 - 107, 0, 107, 796322.16, 1592644.32, 0, 0, 0]


def piece_by_piece(field, y, edges, **options):
    """The state at the last edge. `field(t, y, middle)` is smooth between edges."""
    for begin, end in pairwise(edges):
        settings = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13} | options
        y = solve_ivp(field, (begin, end), y, args=((begin + end) / 2,), **settings).y[:, -1]
    return y


def central_difference(function, x, step):
    """Fourth order."""
    near, far = (function(x + k * step) - function(x - k * step) for k in (1, 2))
    return (8 * near - far) / (12 * step)


def shared_file(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is public data that is not part of the project")
    return path
