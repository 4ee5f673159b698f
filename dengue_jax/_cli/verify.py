"""``dengue-jax verify``."""

import argparse

_MOST_LISTED = 20


def add_parser(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    summary = "check every chunk of a store against its checksum"
    parser = commands.add_parser("verify", help=summary, description=summary.capitalize() + ".")
    parser.add_argument("store", metavar="STORE")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from .._store.faults import corrupt_chunks, find_faults
    from .._store.metadata import Metadata
    from .._store.store import Store

    store = Store.at(args.store)
    marked, changes = store.marked_blocks(), Metadata(store).changes
    faults = list(corrupt_chunks(store) if changes else find_faults(store, marked, thorough=True))
    for fault in faults[:_MOST_LISTED]:
        print(f"{fault.kind}: {fault.key}")
    if len(faults) > _MOST_LISTED:
        print(f"and {len(faults) - _MOST_LISTED:,} more")
    if changes:
        print(f"{args.store} was changed after the sweep wrote it: {'; '.join(changes)}.")
        print(
            "No run will write to it. Its chunks were checked against their checksums, where "
            "they have them, but one that is missing cannot be noticed."
        )
        return int(bool(faults))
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
