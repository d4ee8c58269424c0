"""From source to a callable address: Numba or LLVM compiles it once, and LLVM loads it after.

Numba's own cache holds pickles, and reading it means starting all of Numba. Plain object code
loads in a millisecond and is safe to share between concurrent runs.
"""

import ctypes
import hashlib
import importlib.metadata
import os
import struct
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial, wraps
from importlib import resources
from typing import TYPE_CHECKING

import llvmlite
import llvmlite.binding as llvm
import numpy as np

from femepi._base.errors import FemepiError
from femepi._base.interrupts import interruptible
from femepi._native import cache as disk
from femepi._native import symbols

if TYPE_CHECKING:
    from numba.core.cpu import CPUContext
from femepi._native.emitter import NAME

# Numba takes a second or more for each routine. A first run on a mesh needs these last.
_SECOND_HALF = {"panels": "pack", "runner": "run"}
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
_BYTE = ctypes.c_char
_LOCK = threading.Lock()  # LLVM is not thread-safe
_BRIEF = 1e7  # bytes of arguments; a call with more may take long enough to delay Ctrl-C


class Routine:
    """A compiled function with the signature described in `jit`."""

    def __init__(self, symbol: str, code: bytes) -> None:
        if os.name != "posix":
            _numba_target()  # registers the C library's mathematics with LLVM
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        _require_symbols(symbols.undefined(code))
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(symbol)
        if not self.address:
            raise _unlinked({symbol})
        self._function = _PROTOTYPE(self.address)

    def __call__(
        self, *args: int | np.ndarray, reals: Sequence[float] = (0.0,), step: int = 0
    ) -> int:
        """Call it with integers and contiguous arrays, with the interpreter lock released.

        After Ctrl-C it may still be writing to the arrays, so they must be ones to throw away.
        """
        brief = sum([arg.nbytes for arg in args if isinstance(arg, np.ndarray)]) < _BRIEF
        return (self._call if brief else interruptible(self._call))(args, reals, step)

    def _call(self, args: Sequence[int | np.ndarray], reals: Sequence[float], step: int) -> int:
        cells = [address(arg) if isinstance(arg, np.ndarray) else arg for arg in args]
        numbers = (ctypes.c_double * len(reals))(*reals)
        return self._function((ctypes.c_int64 * len(cells))(*cells), numbers, step)

    def briefly(self, cells: Sequence[int], step: int) -> int:
        """A short call that takes no reals, with addresses in place of any arrays."""
        packed = struct.pack(f"{len(cells)}q", *cells)
        return self._function(packed, None, step)


def _require_symbols(names: set[str]) -> None:
    if not all(map(llvm.address_of_symbol, names)):
        _numba_target()  # registers Numba's helpers, and mathematics that Python has not loaded
    if missing := {name for name in names if not llvm.address_of_symbol(name)}:
        raise _unlinked(missing)


def _unlinked(names: set[str]) -> FemepiError:
    return FemepiError(
        f"compiled code cannot be linked on this machine ({llvm.get_process_triple()}), which "
        f"lacks {', '.join(sorted(names))}. Try: pip install --force-reinstall numba llvmlite"
    )


def address(array: np.ndarray) -> int:
    try:
        # Four times as fast as `array.ctypes`, but only for what is contiguous and can be written.
        return ctypes.addressof(_BYTE.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError, BufferError):
        if not array.flags.c_contiguous:
            raise ValueError("native routines need contiguous arrays") from None
        return array.ctypes.data


@cache
def native(module: str, name: str) -> Routine:
    """A routine of the `jit` package."""
    sources = [_source(f"jit/{file}.py") for file in (module, "intrinsics")]
    if name in _SECOND_HALF.values():
        _ahead.wait()
    return _cached([_numba_version(), name, *sources], partial(_by_numba, module, name))


def generated(write: Callable[..., str]) -> Callable[..., Routine]:
    """For a function that writes a routine from numbers alone: a stored one is not rewritten."""

    @cache
    @wraps(write)
    def routine(*numbers: int) -> Routine:
        files = [f"{write.__module__.rpartition('.')[2]}.py", "emitter.py", "ordering.py"]
        sources = [write.__name__, repr(numbers), *map(_source, files)]
        return _cached(sources, lambda: _by_llvm(write(*numbers)))

    return routine


@cache
def assembled(source: str) -> Routine:
    """The routine that an `Emitter` wrote."""
    return _cached([source], partial(_by_llvm, source))


@interruptible
def _cached(sources: Sequence[str], build: Callable[[], tuple[str, bytes]]) -> Routine:
    with _LOCK:
        key = hashlib.sha256("\0".join([_toolchain(), *sources]).encode()).hexdigest()[:40]
        stored = disk.read(key)
        if stored is None:
            name, code = build()
            disk.write(key, stored := name.encode() + b"\0" + code)
        symbol, _, code = stored.partition(b"\0")
        return Routine(symbol.decode(), code)


class _Ahead:
    """A second process that fills the cache. If it fails, this one compiles for itself."""

    _process: subprocess.Popen | None = None

    def start(self) -> None:
        calls = "".join(f"; native{routine!r}" for routine in _SECOND_HALF.items())
        command = [sys.executable, "-P", "-c", f"from {__name__} import native{calls}"]
        if sys.executable and not getattr(sys, "frozen", False):
            with suppress(OSError):
                null = subprocess.DEVNULL
                self._process = subprocess.Popen(command, stdin=null, stdout=null, stderr=null)

    @interruptible
    def wait(self) -> None:
        if self._process is not None:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(20)


_ahead = _Ahead()


@cache
def _source(file: str) -> str:
    return (resources.files("femepi._native") / file).read_text(encoding="utf-8")


@cache
def _numba_version() -> str:
    return importlib.metadata.version("numba")


@cache
def _processor() -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return "generic", ""


@cache
def _toolchain() -> str:
    """All that the machine code depends on besides its source."""
    own = _source("compiler.py")
    return "\0".join([llvmlite.__version__, llvm.get_process_triple(), *_processor(), own])


def _machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    cpu, features = _processor()
    # The relocation models that Numba uses for its own just-in-time code.
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(
        cpu=cpu, features=features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


def _numba_target() -> "CPUContext":
    from numba.core.registry import cpu_target

    return cpu_target.target_context


def _by_numba(module: str, name: str) -> tuple[str, bytes]:
    if name == "analyse":
        _ahead.start()
    import numba

    from femepi._native.jit.intrinsics import SIGNATURE

    source = getattr(importlib.import_module(f"femepi._native.jit.{module}"), name)
    function = numba.cfunc(SIGNATURE, error_model="numpy", fastmath={"contract"})(source)
    machine, code = _machine(), llvm.parse_assembly(function.inspect_llvm())
    # Numba's entry point reports exceptions through its runtime, which a later run does not load.
    # None can be raised, and once nothing else is public LLVM sees that and drops the code.
    for part in code.functions:
        if not part.is_declaration and part.name != function.native_name:
            part.linkage = "internal"
    passes = llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.run(code, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return function.native_name, machine.emit_object(code)


def _by_llvm(source: str) -> tuple[str, bytes]:
    machine, module = _machine(), llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_vectorization = False
    passes = llvm.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return NAME, machine.emit_object(module)
