"""``dengue-jax info``."""

import argparse
import math
from typing import Any

from .._text import table

_SETTINGS = "days burn_in save_every solver rtol atol max_steps dt dtype".split()


def add_parser(commands: Any) -> None:
    summary = "show what a store holds, how far it has got, and what failed"
    parser = commands.add_parser("info", help=summary, description=summary.capitalize() + ".")
    parser.add_argument("store", metavar="STORE")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from .._store.faults import find_faults
    from .._store.manifest import FORMAT_KEY
    from .._store.store import Store

    store = Store.at(args.store)
    recipe, attributes, marked = store.recipe, store.manifest.attributes, store.marked_blocks()
    done, total = sum(map(store.blocks.points_in, marked)), math.prod(store.blocks.shape)
    failures = None if any(find_faults(store, marked, thorough=False)) else _failures(store, marked)
    if store.files.in_use():
        state = "running"
    elif failures is None:
        state = "damaged: 'dengue-jax verify' lists the files; run the same sweep again to mend it"
    elif store.undone(marked):
        state = "unfinished: run the same sweep again to resume"
    else:
        state = "complete"
    rows = [
        ["model", recipe["model"]],
        ["state", state],
        ["points", f"{done:,} of {total:,} done ({100 * done // total}%)"],
        *([f"axis {name}", text.partition(" (#")[0]] for name, text in recipe["grid"].items()),
        ["outputs", ", ".join(recipe["outputs"])],
        ["settings", ", ".join(f"{key}={recipe[key]}" for key in _SETTINGS if recipe[key])],
        ["fixed", ", ".join(f"{key}={value:.7g}" for key, value in recipe["params"].items())],
        ["forcings", ", ".join(recipe["forcings"])],
        ["written by", f"{attributes['versions']}; format {attributes[FORMAT_KEY]}"],
    ]
    print(table(["store", args.store], [row for row in rows if row[1]]))
    if failures:
        print(failures)
    return int(state.startswith("damaged"))


def _failures(store: Any, marked: list[Any]) -> str | None:
    """The account of the failed points, or None if it cannot be read."""
    from .._store.tally import Tally

    if not marked:
        return ""
    labels = {}
    try:
        tally = Tally.of_store(store, marked)
        for name in store.recipe["grid"] if tally.failed else ():
            (dim,) = store.manifest.coords[name]["dimension_names"]
            labels[name] = store.manifest.dims.index(dim), store.array(name)[:]
    except (ValueError, RuntimeError):  # a checksum does not hold, or a chunk is cut short
        return None
    return tally.describe(labels) if tally.failed else "No point has failed."
