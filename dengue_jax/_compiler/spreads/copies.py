"""Read an array in place of its copy, where neither changes while the copy is in use."""

from collections.abc import Collection

from ..graph import Graph, Node, Storage
from .accesses import access_of, move, path_to, uses_of_memory


def drop_copies(graph: Graph, kept: Collection[Storage]) -> None:
    """The arrays in `kept` are left as they are."""
    uses = uses_of_memory(graph)
    for copy, (store, *loads) in uses.items():
        if copy in kept or not loads or not _is_a_copy(store):
            continue
        source = store.args[1]
        if _is_unchanged(uses[source.detail], store, loads):
            shift = access_of(source).low - access_of(store).low
            for load in loads:
                move(load, source.detail, shift)


def _is_a_copy(store: Node) -> bool:
    """Of a whole array, in all lanes."""
    if store.op != "store" or store.args[1].op != "load" or not store.args[2].holds(True):
        return False
    is_whole = access_of(store).is_own and store.region.trips == store.detail.size
    return is_whole and store.region.kind == "spread" and access_of(store.args[1]).is_own


def _is_unchanged(of_source: list[Node], store: Node, loads: list[Node]) -> bool:
    region = store.region.parent
    assert region is not None

    def place(node: Node) -> int:
        path = path_to(node)
        return region.body.index(path[path.index(region) + 1]) if region in path else -1

    first, last = place(store), place(loads[-1])
    if last < first or any(x.op != "load" for x in loads):
        return False
    return not any(first <= place(x) <= last for x in of_source if x.op != "load")
