"""The names by which outputs are asked for, and what each one is."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from .._errors import InputError, listing, unknown_name
from .._model.declaration import storable
from .._model.dims import distinct
from .._model.equations import Equations
from .._outputs.kinds import CYCLE as CYCLE
from .._outputs.kinds import ENTRY as ENTRY
from .._outputs.kinds import KINDS as KINDS
from .._outputs.kinds import MODE as MODE
from .._outputs.kinds import STATE as STATE
from .._outputs.kinds import TIME as TIME
from .._outputs.kinds import OutputKind
from .._types import Dims, Quantity
from .._variables import STATUS, Variable
from .stochastic.statistics import Request

DERIVATIVES = ("gradient", "elasticity")


@dataclass(frozen=True)
class Output:
    name: str
    quantity: Quantity
    derivative: str | None = None
    wrt: str = ""

    @property
    def kind(self) -> OutputKind:
        return KINDS[self.quantity.kind]

    @property
    def needs_a_period(self) -> bool:
        kind = self.kind
        return kind.family not in ("trajectory", "daily") or kind.dim == CYCLE or kind.is_long_run

    @property
    def needs_laws(self) -> bool:
        return self.kind.family != "trajectory" or self.kind.linearises


def _plain_outputs(equations: Equations) -> Iterator[Output]:
    targets = {
        "compartment": [*equations.index, *equations.observables],
        "flow": equations.flow_names,
        "": [""],
    }
    for key, kind in KINDS.items():
        for target in targets[kind.of]:
            yield Output(kind.name.format(target), Quantity(key, target))


def parse_requests(equations: Equations, names: Any) -> dict[Request, Output]:
    """What each name asks for, and the output of a single run, or of none, that it is made from."""
    if names is None:
        names = [f"total_{name}" for name in equations.flow_names]
        names += [f"final_{name}" for name in equations.model.wholes]
    try:
        names = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    except TypeError:
        raise InputError(f"outputs must be a list of names, not {names!r:.60}.") from None
    plain: dict[str, list[Output]] = {}
    for output in _plain_outputs(equations):
        plain.setdefault(output.name, []).append(output)
    # The model's own thing of that name comes first.
    for name, found in plain.items():
        plain[name] = [x for x in found if not x.kind.gives_way] or found
    if STATUS in names and STATUS in plain:
        raise InputError(
            f"The result would hold two things called {STATUS}: the model's, and the outcome of "
            "each point. Rename it in the model."
        )

    def is_output(name: str) -> bool:
        is_part = name.endswith("]") and name.partition("[")[0] in plain
        return name in plain or is_part or any(f"_{x}_" in name for x in DERIVATIVES)

    def request_for(name: str) -> Request:
        """Brackets may follow a statistic, as in total_cases_mean[north]."""
        base, bracket, labels = name.partition("[")
        whole = Request.parse(base, is_output)
        if whole.statistic and whole.of in plain and labels.endswith("]"):
            return replace(whole, name=name, of=whole.of + bracket + labels)
        return Request.parse(name, is_output)

    requests = {}
    for request in (request_for(str(name)) for name in names if name != STATUS):
        output = _parse(equations, plain, request.of)
        name, of = (storable(x, spaces=True) for x in (request.name, request.of))
        request = replace(request, name=name, of=of, nan_is_never=output.kind.nan_is_never)
        requests[request] = replace(output, name=of)
    if not requests:
        raise InputError("outputs is empty. Name at least one, such as 'total_cases'.")
    return requests


def _parse(equations: Equations, plain: dict[str, list[Output]], name: str) -> Output:
    if name in plain:
        if len(plain[name]) > 1:
            meanings = " or ".join(x.kind.meaning.format(x.quantity.target) for x in plain[name])
            raise InputError(f"The output {name} could be {meanings}. Rename it in the model.")
        return plain[name][0]
    for derivative in DERIVATIVES:
        base, found, wrt = name.partition(f"_{derivative}_")
        if found:
            output = _parse(equations, plain, base)
            if not output.kind.smooth or output.derivative:
                raise InputError(
                    f"{base} is not a smooth scalar output, so it has no {derivative}."
                )
            if (by := equations.model.differentiable(wrt)) is None:
                known = [*equations.model.inputs, *(f"{x}_series" for x in equations.model.series)]
                raise unknown_name(f"parameter in {name}:", wrt, known)
            if (element := equations.model.inputs.element(wrt)) and not element.is_single:
                raise InputError(
                    f"{name} needs a label for each dim of {element.base}. For every element at "
                    f"once, ask for {base}_{derivative}_{element.base}."
                )
            return Output(name, output.quantity, derivative, by)
    base, bracket, labels = name.partition("[")
    if base in plain and labels.endswith("]"):
        kind, target = _parse(equations, plain, base).quantity
        if not target:
            raise InputError(f"{base} is of the whole model, so it has no element {name}.")
        equations.part(target + bracket + labels)
        return Output(name, Quantity(kind, target + bracket + labels))
    forms = dict.fromkeys(kind.name.format(f"<{kind.of}>") for kind in KINDS.values())
    hint = (
        f"Outputs are {', '.join(forms)}, and <output>_gradient_<parameter> or "
        f"<output>_elasticity_<parameter>. Compartments: {listing(equations.model.wholes)}. "
        f"Named flows: {listing(equations.flow_names) or 'none'}."
    )
    hint += f" Observables: {listing(equations.observables)}." if equations.observables else ""
    for dim, (first, *_) in list(equations.model.dims.items())[:1]:
        hint += f" Add [{first}] for one {dim}, or [sum] for the total."
    derived = [
        f"{base}_{d}_{p}"
        for base in plain
        if name.startswith(f"{base}_")
        for d in DERIVATIVES
        for p in equations.model.params
    ]
    raise unknown_name("output", name, [*plain, *derived], hint)


def own_dims(equations: Equations, output: Output) -> Dims:
    """The model's dims that it has: its target's, then those of the input of a derivative."""
    target = output.quantity.target
    by = equations.model.inputs[output.wrt].dims if output.derivative else ()
    return (*(equations.dims_of(target) if target else ()), *by)


def describe(equations: Equations, output: Output, dtype: str) -> Variable:
    kind, target, model = output.kind, output.quantity.target, equations.model
    meaning, unit = kind.meaning.format(target), kind.unit
    if "{}" in unit:
        base = target.partition("[")[0]
        edges: Sequence[Any] = [edge for edge in equations.named_edges if edge.name == base]
        holder = (edges[0].source or edges[0].target) if edges else base
        compartment = model.observables.get(holder) or model.compartments[holder]
        unit = unit.format(compartment.unit).strip()
        if output.quantity.kind == "series":
            meaning = (compartment.meaning or base) + target.removeprefix(base)
    if output.derivative:
        per = model.inputs[output.wrt].unit
        meaning = f"{output.derivative} of {meaning} with respect to {output.wrt}"
        if output.derivative == "elasticity":
            unit = "1"
        elif per != "1":
            unit = f"{unit}/({per})" if unit and per else ""
    attrs = {"long_name": meaning, "units": unit, "comment": kind.comment}
    dtype = "complex128" if kind.dim == MODE else dtype
    dims = (*filter(None, [kind.dim]), *distinct(own_dims(equations, output)))
    return Variable(dims, dtype, {k: v for k, v in attrs.items() if v})
