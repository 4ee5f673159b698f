"""Random models of flows, each with many random points, and what SciPy makes of them.

One SciPy solve takes all the points of a model. Each has its own `edges`, between which its forcing
is smooth and broad, and its time is rescaled so that they all reach their edges together.

A `Mixture` draws from the features that are not smooth. SciPy takes its points one at a time.
"""

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import dengue_jax as dj

# Functions of u, the days since `place` over `width`. They are flat, or smooth, beyond |u| = 8.
SHAPES = {
    "gaussian": lambda u, xp: xp.exp(-(u**2)),
    "tanh": lambda u, xp: (xp.tanh(3 * u) - xp.tanh(3 * (u - 1))) / 2,
    "logistic": lambda u, xp: 1 / (1 + xp.exp(xp.minimum(9 * (u**2 - 1), 99))),
    "interp": lambda u, xp: xp.interp(u, xp.array([-1.0, 0, 1]), xp.array([0, 1.0, 0])),
    "power": lambda u, xp: xp.maximum(1 - u**2, 0) ** 7,
    "step": lambda u, xp: xp.where((u > 0) & (u < 1), 1.0, 0.0),
    "none": lambda u, xp: 0 * u,
}
YEARS = 2


@dataclass
class Case:
    seed: int

    def __post_init__(self):
        rng = self.rng = np.random.default_rng(self.seed)
        self.unit = rng.choice([1, 1, 7, 365, 1 / 24])  # days in a unit of time
        self.shape = list(SHAPES)[self.seed % len(SHAPES)]
        self.acts_on = ["contact", "recovery", "imports", "contact", "doses"][self.seed % 5]
        self.has_vectors, self.wanes, self.saturates = rng.random(3) < 0.5
        self.latent = [f"E{i}" for i in range(rng.integers(3))]
        self.harmonic = rng.integers(1, 4)
        self.infected = [*self.latent, "I", *["W"] * int(self.has_vectors)]
        self.names = ["S", "R", *["M"] * int(self.has_vectors), *self.infected]
        self.has_r0 = self.acts_on in ("contact", "recovery")

    def flows(self, t, y, p, xp):
        """Tuples of kind, source, target and rate, with the first being the cases."""
        day = t * self.unit
        bump = p.height * SHAPES[self.shape]((day % 365 - p.place) / p.width, xp)
        extra = {name: bump * (name == self.acts_on) for name in ("contact", "recovery")}
        season = 1 + p.swing * xp.cos(2 * np.pi * self.harmonic * day / 365)
        source = y["W" if self.has_vectors else "I"] / p.N
        force = (
            p.beta * season * (1 + extra["contact"]) * source / (1 + 9 * self.saturates * source)
        )
        stages = [*self.latent, "I"]
        flows = [
            ("infection", "S", stages[0], force),
            *(("transition", a, b, p.sigma) for a, b in zip(stages, stages[1:])),  # noqa: B905, RUF007
            ("transition", "I", "R", p.gamma * (1 + extra["recovery"])),
            ("birth", None, "S", p.mu * p.N),
            *(("death", x, None, p.mu) for x in ("S", "R", *stages)),
        ]
        if self.wanes:
            flows.append(("transition", "R", "S", 0.02 * p.gamma))
        if self.has_vectors:
            flows += [
                ("birth", None, "M", 0.2 * p.N),
                ("infection", "M", "W", 0.1 * y["I"] / p.N),
                *(("death", x, None, 0.1) for x in "MW"),
            ]
        if self.acts_on == "imports":
            flows.append(("birth", None, "I", 1e-5 * p.N * bump))
        if self.acts_on == "doses":
            flows.append(("transition", "S", "R", 0.02 * bump))
        return [(kind, a, b, rate * self.unit) for kind, a, b, rate in flows]

    def start(self, p):
        # With imports the run starts at rest, where a brief input is easiest to miss.
        seeded = p.seed * p.N * (self.acts_on != "imports")
        return {"S": p.N - seeded, "I": seeded, "M": 2 * p.N}

    def points(self, count):
        def spread(low, high):
            return np.exp(self.rng.uniform(np.log(low), np.log(high), count))

        gamma, width = spread(0.05, 0.5), spread(0.01, 10)
        return {
            "N": spread(1e-3, 1e9),
            "seed": spread(1e-9, 1e-2),
            "beta": gamma * spread(0.5, 4),
            "gamma": gamma,
            "sigma": spread(0.1, 1),
            "mu": spread(2e-5, 2e-3),
            "swing": self.rng.uniform(-0.3, 0.8, count).clip(0),
            "place": self.rng.uniform(100, 260, count),
            "width": width,
            "height": spread(0.1, 10) / width,
        }

    @cached_property
    def model(self):
        def flows(t, y, p):
            made = []
            for kind, source, target, rate in self.flows(t, y, p, jnp):
                ends = {"birth": [target], "death": [source]}.get(kind, [source, target])
                made.append(getattr(dj, kind)(*ends, rate, name=None if made else "cases"))
            return made

        return dj.Model(
            f"random_{self.seed}",
            flows,
            compartments={x: lambda p, x=x: self.start(p).get(x, 0) for x in self.names},
            params={name: values[0] for name, values in self.points(1).items()},
            infected=self.infected,
            period=365 / self.unit,
        )

    def slopes(self, t, y, p):
        """Rows for the compartments, then the cases and I, to be integrated.

        Also the compartments' rows by infection alone.
        """
        named = dict(zip(self.names, y, strict=False))
        net, new = (dict.fromkeys([*self.names, None], 0 * y[0]) for _ in range(2))
        amounts = []
        for kind, source, target, rate in self.flows(t, named, p, np):
            amounts.append(rate * named[source] if source else rate)
            for rows in (net, new) if kind == "infection" else (net,):
                rows[target] = rows[target] + amounts[-1]
                rows[source] = rows[source] - amounts[-1]
        whole = np.array([*(net[name] for name in self.names), amounts[0], named["I"]])
        return whole, [new[name] for name in self.names]

    def solve(self, field, y, p, years, atol, samples=2):
        """Times and states, with `samples` of them between each two edges."""
        within = [0 * p.place, *(p.place + k * p.width for k in (-8, -3, -1, 0, 1, 3, 8))]
        edges = [365 * year + edge for year in range(years) for edge in within]
        edges = np.array([*edges, 0 * p.place + 365 * years]) / self.unit
        times, states, fractions = [], [], np.linspace(0, 1, samples)
        for begin, length in zip(edges, np.diff(edges, axis=0), strict=False):

            def rescaled(s, flat, begin=begin, length=length, shape=y.shape):
                t = begin + length * min(max(s, 1e-9), 1 - 1e-9)
                return (length * field(t, flat.reshape(shape))).ravel()

            options = {"rtol": 1e-10, "atol": np.broadcast_to(atol, y.shape).ravel()}
            run = solve_ivp(rescaled, (0, 1), y.ravel(), "DOP853", fractions, **options)
            assert run.success
            states.append(run.y.reshape(*y.shape, samples))
            times.append(begin[:, None] + length[:, None] * fractions)
            y = states[-1][..., -1]
        return np.concatenate(times, axis=-1), np.concatenate(states, axis=-1)

    def run(self, columns, samples=2):
        p = SimpleNamespace(**columns)
        y = np.array([self.start(p).get(name, 0 * p.N) for name in [*self.names, None, None]])
        atol = 1e-22 * p.N
        return self.solve(lambda t, y: self.slopes(t, y, p)[0], y, p, YEARS, atol, samples)

    def linearised(self, t, p):
        """F and V at the disease-free state, as (row, column, point), by a complex step."""
        rows = [self.names.index(name) for name in self.infected]
        healthy = np.array([{"S": p.N, "M": 2 * p.N}.get(x, 0 * p.N) for x in self.names])
        y = healthy[:, None] + 1e-40j * np.eye(len(healthy))[:, rows, None]
        whole, new = (np.asarray(x)[rows].imag * 1e40 for x in self.slopes(t, y, p))
        return new, new - whole

    def r0(self, columns):
        p, size = SimpleNamespace(**columns), len(self.infected)
        zero = np.zeros((2, size, size, len(p.N)))
        _, sums = self.solve(lambda t, _: np.array(self.linearised(t, p)), zero, p, 1, 1e-10)
        new, out = np.moveaxis(sums[..., -1], -1, 1)
        return np.abs(np.linalg.eigvals(new @ np.linalg.inv(out))).max(axis=-1)

    def yearly_growth(self, columns, divisor):
        """The log of the largest Floquet multiplier, with new infections divided."""
        p = SimpleNamespace(**columns)

        def field(t, y):
            new, out = self.linearised(t, p)
            return np.einsum("ijp,jkp->ikp", new / divisor - out, y)

        start = np.eye(len(self.infected))[..., None] + 0 * p.N
        monodromy = np.moveaxis(self.solve(field, start, p, 1, 1e-20)[1][..., -1], -1, 0)
        return np.log(np.abs(np.linalg.eigvals(monodromy)).max(axis=-1))


FEATURES = """guard table steps switch corner clock events trigger places vmap
    hill median season pulse stiff float32""".split()
RARE = {"stiff", "float32"}
DAYS, SAVED = 400, [0, 20.5, 75, 133.3, 400]  # an event falls on day 75


@dataclass
class Mixture:
    """An SEIRS model that has each of `FEATURES` by chance. C counts the cases."""

    seed: int

    def __post_init__(self):
        rng = self.rng = np.random.default_rng(self.seed)
        self.has = {name for name in FEATURES if rng.random() < (0.25 if name in RARE else 0.7)}
        self.incubation = 300 if "stiff" in self.has else 0.3
        self.shape = (3,) if "places" in self.has else ()
        self.mixing = rng.dirichlet([4, 1, 1], 3) if self.shape else np.ones((1, 1))
        self.knots, self.levels = np.sort(rng.uniform(0, DAYS, 9)), rng.uniform(0.6, 1.4, (2, 9))
        seeds = rng.uniform(1e-5, 1e-3, self.shape)
        self.start = {"S": 1 - seeds, "E": 0 * seeds, "I": seeds, "R": 0 * seeds, "C": 0 * seeds}

    def points(self, count):
        ranges = {
            "beta": (0.3, 0.7),
            "level": (0.01, 0.4),
            "capacity": (0.002, 0.02),
            "day": (10, 90),
            "width": (0.01, 5),
            "alarm": (0.005, 0.05),
            "gamma": (0.1, 0.2),
        }
        return {name: self.rng.uniform(*ends, count) for name, ends in ranges.items()}

    def rates(self, t, y, p, xp):
        """Of infection, recovery and vaccination."""
        has, people = self.has, y["S"] + y["E"] + y["I"] + y["R"]
        ill = y["I"] / people
        if "guard" in has:
            ill = xp.where(people > 0, xp.maximum(y["I"], 0) / people, 0)
        if "vmap" in has and xp is jnp:
            ill = jax.vmap(lambda row: xp.sum(row * ill))(self.mixing).reshape(self.shape)
        else:
            ill = (self.mixing @ xp.atleast_1d(ill)).reshape(self.shape)
        force, recovery, doses = p["beta"] * ill, p["gamma"], 0.0
        if xp is np and "season" in has:  # the model has these two as forcings
            force = force * (1 + 0.3 * np.sin(2 * np.pi * (t - 40) / 365))
        if xp is np and "pulse" in has:
            recovery = np.where((t > 12) & ((t - 12) % 100 < 0.5), 1.5, recovery)
        if "median" in has:
            force = force * xp.sort(xp.stack([0.8 + 0 * t, 1.3 - t / 100, 1.1 + 0 * t]), axis=0)[1]
        if "table" in has:
            force = force * xp.interp(t, self.knots, self.levels[0])
        if "steps" in has:
            force = force * xp.asarray(self.levels[1])[xp.floor(t / 50).astype(int)]
        if "switch" in has:
            force = force * xp.where(y["C"] > p["level"], 0.7, 1)
        if "corner" in has:
            recovery = recovery + 0.1 * xp.minimum(1, p["capacity"] / (y["I"] + 1e-9))
        clock = y["clock"] if "clock" in has else t
        if "hill" in has:  # a second campaign, about a day long
            doses = 0.2 / (1 + (2 * (clock - 2 * p["day"])) ** 8)
        is_on = (clock > p["day"]) & (clock < p["day"] + p["width"])
        return force, recovery, doses + xp.where(is_on, 0.3 / p["width"], 0)

    @staticmethod
    def isolate(t, y, p):
        return {"I": 0.6 * y["I"], "R": y["R"] + 0.4 * y["I"]}

    @cached_property
    def model(self):
        def flows(t, y, p):
            force, recovery, doses = self.rates(t, y, p, jnp)
            return [
                dj.infection("S", "E", force, name="cases"),
                dj.birth("C", force * y.S),
                dj.transition("E", "I", self.incubation),
                dj.transition("I", "R", recovery),
                dj.transition("S", "R", doses),
                dj.transition("R", "S", 0.005),
                dj.birth("clock", 1),
            ]

        dims = ("place",) * len(self.shape)
        model = dj.Model(
            f"mixture_{self.seed}",
            flows,
            dims=dict(zip(dims, self.shape, strict=True)),
            compartments={x: dj.Compartment(v, dims=dims) for x, v in self.start.items()}
            | {"clock": 0},
            params={name: values[0] for name, values in self.points(1).items()},
            observables={"excess": lambda t, y, p: y.I.sum() - p.capacity},
        )
        if "season" in self.has:
            model = model.force(beta=dj.seasonal(0.3, 40))
        if "pulse" in self.has:
            model = model.force(gamma=dj.pulse(start=12, duration=0.5, level=1.5, every=100))
        if "events" in self.has:
            model = model.with_events(rounds=dj.event(self.isolate, start=30, every=45))
        if "trigger" in self.has:
            alarm = dj.event(self.isolate, when=lambda t, y, p: y.I.sum() - p.alarm, count=3)
            model = model.with_events(response=alarm)
        return model

    def run(self, p, *, extremes=True):
        """Outputs by name, and with `extremes` a function that gives the highest I beside a day."""

        names = [*self.start, "days_ill"]

        def named(t, flat):
            return dict(zip(names, flat.reshape(6, *self.shape), strict=True), clock=t)

        def slopes(t, flat, begin, end):
            y = named(t := np.float64(min(max(t, begin + 1e-11), end - 1e-11)), flat)
            force, recovery, doses = self.rates(t, y | {"C": np.where(past, np.inf, 0)}, p, np)
            new, ill, well = force * y["S"], self.incubation * y["E"], recovery * y["I"]
            immune = doses * y["S"] - 0.005 * y["R"]
            return np.ravel([-new - immune, new - ill, ill - well, well + immune, new, y["I"]])

        def alarm(t, flat, *_):
            return named(t, flat)["I"].sum() - p["alarm"] if left else -1

        def isolated(flat):
            y = named(0, flat)
            return np.ravel([(y | self.isolate(0, y, p))[name] for name in names])

        def excess(t, flat, *_):
            return named(t, flat)["I"].sum() - p["capacity"]

        def switch(t, flat, *_):
            """It is held between roots, since LSODA may crawl for ever once it has met a jump."""
            return np.where(past, -1, named(t, flat)["C"] - p["level"]).max()

        alarm.terminal, alarm.direction, switch.terminal = True, 1, True
        past = np.full(self.shape, "switch" not in self.has)  # cumulative cases only rise
        rounds = set(range(30, DAYS, 45) if "events" in self.has else ())
        stops = {p["day"], p["day"] + p["width"], *self.knots, *range(50, DAYS + 1, 50), *rounds}
        stops |= {*SAVED, 20, *(2 * p["day"] + np.arange(-3, 4)), *range(12, DAYS, 100)}
        stops |= set(np.arange(12.5, DAYS, 100))
        t, left = 0, 3 * ("trigger" in self.has)
        flat = np.ravel([*self.start.values(), 0 * self.start["I"]])
        method = "LSODA" if "stiff" in self.has else "DOP853"
        options = {
            "rtol": 1e-11,
            "atol": 1e-20,
            "dense_output": extremes,
            "events": (alarm, excess, switch),
        }
        times, samples, saved, onsets = [], [], [], [0] * int(excess(0, flat) > 0)
        for stop in sorted(stops):
            while t < stop:
                span = t, stop
                run = solve_ivp(slopes, span, flat, method, args=span, **options)
                assert run.success
                t, flat = run.t[-1], run.y[:, -1]
                if extremes:  # one may be a corner, so the samples are denser about each
                    coarse, gap = np.linspace(span[0], t, 500, retstep=True)
                    rows = run.sol(coarse).reshape(6, -1, 500)
                    near = coarse[np.r_[rows[0].argmin(axis=1), rows[2].argmax(axis=1)]]
                    dense = np.add.outer(near, np.linspace(-gap, gap, 200)).clip(span[0], t)
                    times.append(np.r_[coarse, dense.ravel()])
                    samples.append(run.sol(times[-1]).reshape(6, *self.shape, -1))
                onsets += list(run.t_events[1])
                if run.t_events[0].size:
                    flat, left = isolated(flat), left - 1
                if run.t_events[2].size:
                    past |= named(t, flat)["C"] > p["level"] - 1e-13
            flat = isolated(flat) if stop in rounds else flat
            saved += [named(t, flat)] * (stop in SAVED)
        last, counts = saved[-1], np.array([y["C"] for y in saved])
        outputs = {
            "total_cases": last["C"],
            "final_S": last["S"],
            "final_C": last["C"],
            "mean_I": last["days_ill"] / DAYS,
            "I": np.array([y["I"] for y in saved]),
            "cases": np.diff(counts, axis=0, prepend=0),
            "first_day_excess": min(onsets, default=np.nan),
        }
        if not extremes:
            return outputs, None
        times, (well, _, ill, *_) = np.concatenate(times), np.concatenate(samples, axis=-1)

        def highest_beside(day):
            return np.where(np.abs(times - np.asarray(day)[..., None]) < 0.1, ill, 0).max(axis=-1)

        return outputs | {"peak_I": ill.max(axis=-1), "min_S": well.min(axis=-1)}, highest_beside
