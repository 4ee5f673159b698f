"""Turn LLVM assembly into machine code for a processor."""

import ctypes
import threading
import weakref
from dataclasses import dataclass
from functools import cache

import llvmlite.binding as llvm

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4, ctypes.c_int64)
_LLVM_LOCK = threading.Lock()


@dataclass(frozen=True)
class Target:
    """A processor, as LLVM names it. `features` is a list such as "+avx2,+fma"."""

    triple: str
    cpu: str
    features: str

    def has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")

    @property
    def lanes(self) -> int:
        """float64 values in one vector register."""
        return 8 if self.has("avx512f") else 4 if self.has("avx") else 2

    @property
    def has_fma(self) -> bool:
        return self.has("fma") or self.triple.startswith(("aarch64", "arm64"))


@cache
def host() -> Target:
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot ask on every system; the baseline is always right
        features = ""
    return Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def prepare(
    text: str, target: Target, context: llvm.ContextRef
) -> tuple[llvm.ModuleRef, llvm.TargetMachine]:
    """The optimised module, and the machine that generates its code."""
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(target.triple).create_target_machine(
        cpu=target.cpu, features=target.features, opt=2, jit=True
    )
    module = llvm.parse_assembly(text, context)
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    # The graph is already optimised; LLVM's full pipeline triples the wait and gains nothing.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_dead_code_elimination_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return module, machine


class NativeFunction:
    """The module's `kernel`. A call releases the GIL."""

    def __init__(self, text: str, target: Target) -> None:
        with _LLVM_LOCK:
            context = llvm.create_context()
            engine = llvm.create_mcjit_compiler(*prepare(text, target, context))
            # The cycle collector frees in any order, and an engine that outlives its context
            # crashes. Held from here, neither is ever the collector's to free.
            weakref.finalize(self, _close, engine, context).atexit = False
            engine.finalize_object()
            self.call = _SIGNATURE(engine.get_function_address("kernel"))


def _close(engine: llvm.ExecutionEngine, context: llvm.ContextRef) -> None:
    engine.close()
    context.close()
