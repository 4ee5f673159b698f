"""``dengue-jax info``."""

import argparse
import math
from typing import TYPE_CHECKING

from .._text import table

if TYPE_CHECKING:
    from .._store.layout import Block
    from .._store.store import Store

# The entries of a recipe that are not settings of the solver.
_SHOWN_APART = "model equations hashes dims grid outputs params forcings".split()


def add_parser(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    summary = "show what a store holds, how far it has got, and what failed"
    parser = commands.add_parser("info", help=summary, description=summary.capitalize() + ".")
    parser.add_argument("store", metavar="STORE")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from .._store.faults import find_faults
    from .._store.manifest import COMPUTED_ON, FORMAT_KEY
    from .._store.metadata import Metadata
    from .._store.store import Store

    store = Store.at(args.store)
    recipe, attributes, marked = store.recipe, store.manifest.attributes, store.marked_blocks()
    done, total = sum(map(store.blocks.points_in, marked)), math.prod(store.blocks.shape)
    changes = Metadata(store).changes
    readable = not changes and not any(find_faults(store, marked, thorough=False))
    failures = _failures(store, marked) if readable else None
    settings = {key: value for key, value in recipe.items() if value and key not in _SHOWN_APART}
    if store.files.in_use():
        state = "running"
    elif changes:
        state = f"changed since the sweep below wrote it: {changes[0]}"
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
        ["settings", ", ".join(f"{key}={value}" for key, value in settings.items())],
        ["fixed", ", ".join(f"{key}={_fixed(value)}" for key, value in recipe["params"].items())],
        ["forcings", ", ".join(recipe["forcings"])],
        ["computed on", attributes.get(COMPUTED_ON, "")],
        ["written by", f"{attributes['versions']}; format {attributes[FORMAT_KEY]}"],
    ]
    print(table(["store", args.store], [row for row in rows if row[1]]))
    if failures:
        print(failures)
    return int(state.startswith("damaged"))


def _fixed(value: float | str) -> str:
    """An array is recorded in words, followed by its hash."""
    return value.partition(" (#")[0] if isinstance(value, str) else f"{value:.7g}"


def _failures(store: "Store", marked: "list[Block]") -> str | None:
    """The account of the failed points, or None if it cannot be read."""
    import numpy as np

    from .._store.tally import Tally

    if not marked:
        return ""
    labels = {}
    try:
        tally = Tally.of_store(store, marked)
        for name in store.recipe["grid"] if tally.failed else ():
            (dim,) = store.manifest.coords[name]["dimension_names"]
            values = np.asarray(store.array(name)[:])
            if values.dtype.kind == "f" or name == dim:
                labels[name] = store.manifest.dims.index(dim), values
    except (ValueError, RuntimeError):  # a checksum does not hold, or a chunk is cut short
        return None
    return tally.describe(labels) if tally.failed else "No point has failed."
