"""Say when a forcing does less than its user may think."""

from collections.abc import Collection

from .._errors import listing, warn
from .equations import Equations


def warn_of_idle_forcings(equations: Equations, given: Collection[str]) -> None:
    """`given` names the inputs that are set or swept, and so follow nothing."""
    model = equations.model
    observed = {x for jaxpr in equations.observables.values() for x in equations.read_by(jaxpr)}
    for name, _ in equations.forcings:
        derived = equations.derived_from([name], given)
        read = [x for x in derived if x in equations.read_by_rates]
        if name in equations.read_by_rates:
            if stay := [x for x in read if x not in equations.changing]:
                warn(
                    f"{name} is forced, but {listing(stay)}, whose default follows it, keeps its "
                    f"unforced value. To have it follow, compute it inside the function of "
                    f"{model.name}. To keep it fixed without this warning, set it in params=."
                )
        elif not read and observed.isdisjoint([name, *derived]):
            fixed = [x for x in equations.derived_from([name]) if x in given]
            reason = f"it acts only through {listing(fixed)}, which is set or swept"
            warn(
                f"Forcing {name} has no effect: "
                f"{reason if fixed else f'the equations of {model.name} do not read it'}. "
                "Force a parameter that they read."
            )
