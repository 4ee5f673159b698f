"""Passes over a finished graph: drop what is unused, and fuse multiplications into additions."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from .graph import Graph, Node, Region, Register, Storage

_WRITES = ("assign", "store", "fill")
_OF_A_LOOP = ("leave_unless", "index")
_READS = ("read", "load")
_FLOPS = {"add": 1, "sub": 1, "mul": 1, "div": 1, "sqrt": 1, "fma": 2, "muladd": 2}


def nodes_in(region: Region) -> Iterator[Node]:
    for statement in region.body:
        if isinstance(statement, Region):
            yield from nodes_in(statement)
        else:
            yield statement


def regions_in(region: Region) -> Iterator[Region]:
    """Itself first."""
    yield region
    for x in region.body:
        if isinstance(x, Region):
            yield from regions_in(x)


def optimise(graph: Graph) -> None:
    prune(graph)
    _fuse(graph)
    prune(graph)


def prune(graph: Graph) -> None:
    writes: defaultdict[Register | Storage, list[Node]] = defaultdict(list)
    pending: list[Node | Region] = []
    for node in nodes_in(graph.root):
        if node.op in _WRITES:
            writes[node.detail].append(node)
        elif node.op in ("output", "progress", "prepared", "result"):
            pending.append(node)
    live: set[Node | Region] = set()
    while pending:
        item = pending.pop()
        if item in live:
            continue
        live.add(item)
        if isinstance(item, Region):
            pending += [x for x in (item.parent, item.guard) if x is not None]
            pending += [x for x in item.body if isinstance(x, Node) and x.op in _OF_A_LOOP]
        else:
            pending += [*item.args, item.region]
            if item.op in _READS:
                pending += writes.pop(item.detail, [])
    for item in live:
        if isinstance(item, Region):
            item.body = [statement for statement in item.body if statement in live]


def _fuse(graph: Graph) -> None:
    """Fusing here rather than in LLVM makes every lane round the same way at any width."""
    nodes = list(nodes_in(graph.root))
    uses = Counter(arg for node in nodes for arg in node.args)
    for node in nodes:
        if node.op not in ("add", "sub") or node.dtype.kind != "f":
            continue
        products = [arg for arg in node.args if arg.op == "mul" and arg.region is node.region]
        if not products or node.args[0] is node.args[1]:
            continue
        product = min(reversed(products), key=uses.__getitem__)
        first = product is node.args[0]
        subtracts = node.op == "sub"
        node.detail = (subtracts and not first, subtracts and first)  # negate product, addend
        node.op, node.args = "muladd", (*product.args, node.args[first])


def step_cost(graph: Graph) -> tuple[int, int]:
    """Operations and floating-point operations in one pass of the largest loop, branches apart."""

    def costs(region: Region) -> Iterator[tuple[int, int]]:
        nodes = [
            x
            for x in region.body
            if isinstance(x, Node) and x.op not in ("read", "assign", "anchor")
        ]
        if region.kind != "when":
            yield len(nodes), sum(_FLOPS.get(x.op, 0) for x in nodes if x.dtype.kind == "f")
        for inner in region.body:
            if isinstance(inner, Region):
                yield from costs(inner)

    own, *loops = costs(graph.root)
    return max(loops, default=own)
