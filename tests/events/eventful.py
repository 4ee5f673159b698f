"""Models with events, and a reference that SciPy solves from one jump to the next."""

import numpy as np
from problems import decay, sir
from scipy.integrate import solve_ivp

import dengue_jax as dj


def dose(t, y, p):
    return {"X": y.X + p.dose}


def vaccinate(t, y, p):
    return {"S": (1 - p.cover) * y.S, "R": y.R + p.cover * y.S}


def isolate(t, y, p):
    return {"I": (1 - p.found) * y.I, "R": y.R + p.found * y.I}


shot = dj.event(dose, start=10, every=7, count=3, into={"given": "X"})
dosed = decay.with_events({"dose": 2.0}, shot=shot)
reactive = sir.with_events(
    {"cover": 0.1, "found": 0.6, "alarm": 0.05},
    campaign=dj.event(vaccinate, start=12, every=20, count=2),
    isolation=dj.event(isolate, when=lambda t, y, p: y.I - p.alarm),
)
REACTIVE = {name: x.default for name, x in reactive.params.items()}


def reactive_by_hand(days=100, **params):
    """The final S, I and R, and the total cases."""
    p = REACTIVE | params

    def field(t, y):
        new, mu = p["beta"] * y[0] * y[1], p["mu"]
        out = p["gamma"] * y[1]
        return [mu - new - mu * y[0], new - out - mu * y[1], out - mu * y[2], new]

    def alarm(t, y):
        return y[1] - p["alarm"]

    alarm.terminal, alarm.direction = True, 1
    rounds = p["campaign_start"] + p["campaign_every"] * np.arange(p["campaign_count"])
    t, y = 0, np.array([0.99, 0.01, 0, 0])
    for stop in [*rounds, days]:
        while t < stop:
            run = solve_ivp(
                field, (t, stop), y, "DOP853", events=alarm, rtol=1e-12, atol=1e-15, max_step=1
            )
            t, y = run.t[-1], run.y[:, -1]
            if run.status == 1:
                y = y + p["found"] * y[1] * np.array([0, -1, 1, 0])
        if stop < days:
            y = y + p["cover"] * y[0] * np.array([-1, 0, 1, 0])
    return y
