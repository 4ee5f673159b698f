"""Turn a job into bytes for workers that cannot import the user's own modules."""

import os
import site
import sys
import sysconfig
from functools import cache, lru_cache
from pathlib import Path
from types import ModuleType

import cloudpickle

from .._errors import InputError
from .._problem.job import Job


def pack(job: Job) -> bytes:
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in _own_modules(job) if module.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(job)
    except Exception as error:  # whatever an object's own pickling raises
        raise InputError(
            f"The model {job.model.name} cannot be sent to workers: {error}. Its functions must "
            "not refer to open files, locks or the like."
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


@lru_cache(8)
def unpack(packed: bytes) -> Job:
    return cloudpickle.loads(packed)


def _own_modules(job: Job) -> list[ModuleType]:
    """Those imported from beside the script, from beside the model, or from the working folder."""
    folders = {name: _imported_from(name, module) for name, module in sys.modules.copy().items()}
    homes = [folders.get(getattr(f, "__module__", "")) for f in job.model.functions]
    installed = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    own = {*homes, Path(os.path.abspath(sys.path[0])), Path.cwd()} - {None, *map(Path, installed)}
    return [sys.modules[name] for name, folder in folders.items() if folder in own]


def _imported_from(name: str, module: object) -> Path | None:
    # Not by getattr, which would wake a lazy module.
    names = vars(module) if type(module) is ModuleType else {}
    file = str(names.get("__file__"))
    if names.get("__name__") != name or name.partition(".")[0] in ("dengue_jax", "__main__"):
        return None
    return _folder_above(os.path.abspath(file), name.count(".") + ("__path__" in names))


@cache  # each job asks about thousands of modules
def _folder_above(file: str, depth: int) -> Path | None:
    parents = Path(file).parents
    return parents[depth] if file.endswith(".py") and depth < len(parents) else None
