"""From LLVM IR to a function in this process, by way of a cache of object code."""

import ctypes
import hashlib
import sys
import threading
from functools import cache
from typing import Any, NamedTuple

from eisdl.fitting.kernel import disk_cache
from eisdl.fitting.kernel.ir import Vector

# LLVM takes one thread at a time.
_lock = threading.Lock()


class Target(NamedTuple):
    """A platform and CPU, in LLVM's words."""

    triple: str
    cpu: str
    features: str

    @property
    def x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def registers(self) -> int:
        return 16 if self.x86 and not self._has("avx512f") else 32

    def vector(self, single: bool) -> Vector:
        bits = 128
        if self._has("avx512f"):
            bits = 512
        elif self._has("avx"):
            bits = 256
        return Vector(bits // (32 if single else 64), single)

    def _has(self, feature: str) -> bool:
        return f"+{feature}" in self.features.split(",")


@cache
def host() -> Target:
    with _lock:
        llvm = _llvm()
    llvm.check_jit_execution()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    # With no list of features, the CPU's name could promise some that the system has turned off.
    cpu = llvm.get_host_cpu_name() if features else "generic"
    return Target(llvm.get_process_triple(), cpu, features)


def address(source: str, target: Target) -> int:
    """Where the function @entry of `source` can be called."""
    with _lock:
        llvm = _llvm()
        key = hashlib.sha256(f"{source}{target}{llvm.llvm_version_info}".encode()).hexdigest()[:32]
        name = f"eisdl_{key}"
        if (code := disk_cache.read(key)) is None:
            code = object_code(source.replace("@entry", f"@{name}"), target)
            disk_cache.write(key, code)
        engine = _engine()
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        found = engine.get_function_address(name)
    if not found:
        raise RuntimeError("LLVM did not load the code that it made")
    return int(found)


def object_code(source: str, target: Target) -> bytes:
    llvm, machine = _llvm(), _machine(target)
    module = llvm.parse_assembly(source, llvm.create_context())
    module.triple, module.data_layout = _triple(target), str(machine.target_data)
    module.verify()
    # The source is already vector code. LLVM's full pipeline would only add to the wait.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return bytes(machine.emit_object(module))


def _triple(target: Target) -> str:
    """LLVM's loader takes ELF objects on Windows."""
    return target.triple + ("-elf" if "windows" in target.triple else "")


@cache
def _machine(target: Target) -> Any:
    family = _llvm().Target.from_triple(_triple(target))
    # The loader may put code and constants any distance apart.
    return family.create_target_machine(target.cpu, target.features, codemodel="large", jit=True)


@cache
def _engine() -> Any:
    llvm = _llvm()
    if sys.platform == "win32":
        # Windows has a function with over 4 kB of stack call this, as p(R-Wo,CPE) does.
        probe = ctypes.cast(ctypes.WinDLL("ntdll")["__chkstk"], ctypes.c_void_p)
        llvm.add_symbol("__chkstk", probe.value)
    machine = llvm.Target.from_triple(host().triple).create_target_machine(jit=True)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)


@cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm
