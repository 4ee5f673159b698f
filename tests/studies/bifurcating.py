"""Small models whose bifurcations are known in closed form."""

import jax.numpy as jnp
import numpy as np

import dengue_jax as dj

TURN = 2 * np.pi


def field(f, start, period=None, **params):
    return dj.Model.from_vector_field(
        "field", f, compartments=start, params={"a": 0.0, **params}, period=period
    )


def family(names, **members):
    """Fields that are one model, and so share kernels. It gives the arguments to follow one.

    Each member takes the parameter `a` and the state, and gives the slopes.
    """

    def slopes(t, y, p):
        each = [jnp.array(f(p.a, *(y[x] for x in names))).reshape(-1) for f in members.values()]
        chosen = jnp.select([p.member == i for i in range(len(each))], each)
        return dict(zip(names, chosen, strict=True))

    model = field(slopes, dict.fromkeys(names, 0.0), member=0)

    def arguments(member, **initial):
        params = {"member": list(members).index(member)}
        return {"model": model, "name": "a", "params": params, "initial": initial}

    return arguments


def events(result, kind=None):
    pairs = zip(result.event_kind.values, result.event_value.values, strict=True)
    return [(k, v) for k, v in pairs] if kind is None else [v for k, v in pairs if k == kind]


def _treated(t, y, p):
    people = y.S + y.I + y.R
    return [
        dj.infection("S", "I", p.beta * y.I / people, name="cases"),
        dj.transition("I", "R", p.gamma + p.cure / (1 + p.crowding * y.I / people)),
        dj.transition("R", "S", p.waning),
        dj.birth("seen", p.gamma * y.I),
    ]


# A closed population with a counter, in which treatment fails as cases rise.
treated = dj.Model(
    "treated",
    _treated,
    compartments={
        "S": 1e9 - 10,
        "I": dj.Compartment(10, "people", "infectious"),
        "R": 0,
        "seen": 0,
    },
    params={
        "beta": dj.Parameter(0.3, "1/day", "transmission rate"),
        "gamma": 0.1,
        "cure": 0.2,
        "crowding": 50.0,
        "waning": 0.5,
    },
    infected=("I",),
)


def treated_beta(share, crowding=50.0):
    """The `beta` at which this share of `treated` is infectious."""
    removal = 0.1 + 0.2 / (1 + crowding * share)
    return removal / (1 - share - removal * share / 0.5)


def _cubic(t, y, p):
    x = y.x / p.unit
    return {"x": p.unit * (p.a + p.bend * x - x**3), "v": -y.v + 1e6 * x}


cubic = field(_cubic, {"x": lambda p: -2 * p.unit, "v": 0.0}, unit=1.0, bend=1.0)

lorenz = field(
    lambda t, y, p: {
        "x": 10 * (y.y - y.x),
        "y": y.x * (p.a - y.z) - y.y,
        "z": y.x * y.y - 8 / 3 * y.z,
    },
    {"x": 1.0, "y": 1.0, "z": 1.0},
)


def squared_incidence(a, s, i):
    return 0.02 * (1 - s - i) - a * s * i**2, a * s * i**2 - 0.2 * i


def _briefly_unstable(a, x, y):
    growth = 1e-6 - (a - 0.3) ** 2
    return growth * x - y, x + growth * y


planar = family(
    "xy",
    saddle=lambda a, x, y: (y, x - 1 + a * y),
    briefly_unstable=_briefly_unstable,
    sir=lambda a, s, i: (4e-5 * (1e7 - s) - a * s * i / 1e7, a * s * i / 1e7 - 0.1 * i),
    squared_incidence=squared_incidence,
    brusselator=lambda a, x, y: (1 - (a + 1) * x + x**2 * y, a * x - x**2 * y),
)


def _wobbling(t, y, p):
    x = y.x - jnp.sin(t)
    return {"x": jnp.cos(t) + p.a + x - x**3}


# The cubic, seen from a frame that moves with the forcing.
wobbling = field(_wobbling, {"x": -2.0}, TURN)


def _spiral(t, y, p):
    u, v = y.u - jnp.cos(t), y.v
    growth = p.a - u**2 - v**2
    return {"u": growth * u - 0.3 * v - jnp.sin(t), "v": 0.3 * u + growth * v}


# Its orbit has the multipliers exp(2 pi (a +- 0.3 i)).
spiral = field(_spiral, {"u": 1.2, "v": 0.1}, TURN)


def _twisted(t, y, p):
    c, s = jnp.cos(t / 2), jnp.sin(t / 2)
    u = y.u - 2
    along, across = c * u + s * y.v, c * y.v - s * u
    grows = (p.a * (1 - p.a) - along**2) * along
    return {"u": c * grows + s * across - y.v / 2, "v": s * grows - c * across + u / 2}


# A pitchfork in a frame that makes half a turn each period: it doubles from a = 0 to a = 1.
twisted = field(_twisted, {"u": 2.1, "v": 0.1}, TURN)


def _rings(t, y, p):
    square = y.x**2 + y.y**2
    growth = p.level + p.gain * p.a * (1 - p.arch * p.a) + p.b * square - square**2
    speed = 1 + p.twist * square - p.drag * p.a * y.x
    return {"x": growth * y.x - speed * y.y, "y": speed * y.x + growth * y.y}


# Bautin's normal form. Its cycles are the circles on which `growth` is zero.
rings = field(
    _rings, {"x": 0.1, "y": 0.0}, b=-1.0, level=0.0, gain=1.0, arch=0.0, twist=0.5, drag=0.0
)
