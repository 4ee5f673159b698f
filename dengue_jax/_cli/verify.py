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
    from .._store.files import Files
    from .._store.store import Store

    store = Store(Files(args.store))
    marked = store.marked_blocks()
    faults = list(store.faults(marked, read=True))
    for _, key, fault in faults[:_MOST_LISTED]:
        print(f"{fault}: {key}")
    if len(faults) > _MOST_LISTED:
        print(f"and {len(faults) - _MOST_LISTED:,} more")
    if undone := len(store.blocks) - len(marked):
        print(f"missing: {undone:,} of {len(store.blocks):,} blocks are not done")
    if faults or undone:
        print("Run the same sweep again to compute what is missing or corrupt.")
        return 1
    print(f"{args.store} is complete, and all {len(marked):,} blocks match their checksums.")
    return 0
