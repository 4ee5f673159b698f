"""``dengue-jax info``."""

import argparse
import math
from typing import Any

from .._text import table


def add_parser(commands: Any) -> None:
    summary = "show what a store holds, how far it has got, and what failed"
    parser = commands.add_parser("info", help=summary, description=summary.capitalize() + ".")
    parser.add_argument("store", metavar="STORE")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from .._store.files import Files
    from .._store.reading import as_dataset, tally_of
    from .._store.store import Store

    store = Store(Files(args.store))
    recipe, marked = store.recipe, store.marked_blocks()
    done, total = sum(map(store.blocks.points_in, marked)), math.prod(store.blocks.shape)
    lost = list(store.faults(marked, read=False)) if marked else []
    if lost:
        state = "damaged: files are missing; see 'dengue-jax verify'"
    elif store.files.in_use():
        state = "running"
    else:
        state = "complete" if done == total else "unfinished: run the same sweep again to resume"
    settings = (
        "days",
        "burn_in",
        "save_every",
        "solver",
        "rtol",
        "atol",
        "max_steps",
        "dt",
        "dtype",
    )
    rows = [
        ["model", recipe["model"]],
        ["state", state],
        ["points", f"{done:,} of {total:,} done ({100 * done // total}%)"],
        *([f"axis {name}", text.partition(" (#")[0]] for name, text in recipe["grid"].items()),
        ["outputs", ", ".join(recipe["outputs"])],
        ["settings", ", ".join(f"{key}={recipe[key]}" for key in settings if recipe[key])],
        ["fixed", ", ".join(f"{key}={value:.7g}" for key, value in recipe["params"].items())],
        ["written by", f"{store.attrs['versions']}; format {store.attrs['dengue_jax_format']}"],
    ]
    print(table(["store", args.store], rows))
    if marked and not lost:
        tally = tally_of(store, marked)
        if tally.failed:
            result = as_dataset(store)
            labels = {
                x: (store.dims.index(str(result[x].dims[0])), result[x].values)
                for x in recipe["grid"]
            }
            print(tally.describe(labels))
        else:
            print("No point has failed.")
    return int(bool(lost))
