"""``dengue-jax verify``."""

import argparse
from typing import Any

_MOST_LISTED = 20


def add_parser(commands: Any) -> None:
    summary = "check every chunk of a store against its checksum"
    parser = commands.add_parser("verify", help=summary, description=summary.capitalize() + ".")
    parser.add_argument("store", metavar="STORE")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from .._store.faults import find_faults
    from .._store.store import Store

    store = Store.at(args.store)
    marked = store.marked_blocks()
    faults = list(find_faults(store, marked, thorough=True))
    for fault in faults[:_MOST_LISTED]:
        print(f"{fault.kind}: {fault.key}")
    if len(faults) > _MOST_LISTED:
        print(f"and {len(faults) - _MOST_LISTED:,} more")
    if undone := store.undone(marked):
        print(f"unfinished: {undone}")
    if faults or undone:
        if store.files.in_use():
            print("A run is writing to it now.")
        else:
            print("Run the same sweep again to compute what is missing or corrupt.")
        return 1
    print(f"{args.store} is complete, and all {len(marked):,} blocks match their checksums.")
    return 0
