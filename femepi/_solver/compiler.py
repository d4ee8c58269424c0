"""From Python source to a callable address: Numba compiles it once, and LLVM loads it after.

Numba's own cache holds pickles, and reading it means starting all of Numba. Plain object code
loads in a millisecond and is safe to share between concurrent runs.
"""

import ctypes
import hashlib
import importlib.abc
import importlib.metadata
import importlib.util
import os
import threading
from collections.abc import Sequence
from functools import cache
from importlib import resources
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from femepi._solver import cache as disk

_NATIVE = resources.files("femepi._solver") / "native"
_PROTOTYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
_LOCK = threading.Lock()  # LLVM is not thread-safe


class Routine:
    """A compiled function with the signature described in `native`."""

    def __init__(self, symbol: str, code: bytes) -> None:
        if os.name != "posix":
            _numba_target()  # registers the C library's mathematics with LLVM
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address(symbol)
        self._function = _PROTOTYPE(self.address)

    def __call__(self, *args: Any, reals: Sequence[float] = (0.0,), step: int = 0) -> int:
        """Call it with integers and contiguous arrays, with the interpreter lock released."""
        cells = np.array([address(a) if isinstance(a, np.ndarray) else a for a in args], np.int64)
        numbers = np.array(reals, float)
        return self._function(cells.ctypes.data, numbers.ctypes.data, step)


def address(array: np.ndarray) -> int:
    if not array.flags.c_contiguous:
        raise ValueError("native routines need contiguous arrays")
    return array.ctypes.data


@cache
def native(module: str, name: str) -> Routine:
    """A routine of the `native` package."""
    return compiled((_NATIVE / f"{module}.py").read_text(encoding="utf-8"), name)


@cache
def compiled(source: str, name: str) -> Routine:
    """The function `name` of the module `source`, which must hold no text of the user's."""
    with _LOCK:
        key = hashlib.sha256("\0".join([_toolchain(), source, name]).encode()).hexdigest()[:40]
        stored = disk.read(key)
        if stored is None:
            stored = _compile(source, name)
            disk.write(key, stored)
        symbol, _, code = stored.partition(b"\0")
        return Routine(symbol.decode(), code)


def _processor() -> tuple[str, str]:
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return "generic", ""


@cache
def _toolchain() -> str:
    """All that the machine code depends on besides its source."""
    versions = [importlib.metadata.version(name) for name in ("numba", "llvmlite")]
    own = [_NATIVE / "intrinsics.py", resources.files("femepi._solver") / "compiler.py"]
    sources = [path.read_text(encoding="utf-8") for path in own]
    return "\0".join([*versions, llvm.get_process_triple(), *_processor(), *sources])


def _machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    cpu, features = _processor()
    # The relocation models that Numba uses for its own just-in-time code.
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(
        cpu=cpu, features=features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )


def _numba_target() -> Any:
    from numba.core.registry import cpu_target

    return cpu_target.target_context


class _TextLoader(importlib.abc.SourceLoader):
    def __init__(self, source: str) -> None:
        self._source = source

    def get_filename(self, fullname: str) -> str:
        return f"<{fullname}>"

    def get_data(self, path: str) -> bytes:
        return self._source.encode()


def _compile(source: str, name: str) -> bytes:
    import numba

    from femepi._solver.native.intrinsics import SIGNATURE

    loader = _TextLoader(source)
    module = importlib.util.module_from_spec(
        importlib.machinery.ModuleSpec("femepi_kernel", loader)
    )
    loader.exec_module(module)
    function = numba.cfunc(SIGNATURE, error_model="numpy", fastmath={"contract"})(
        getattr(module, name)
    )
    code = _machine().emit_object(llvm.parse_assembly(function.inspect_llvm()))
    return function.native_name.encode() + b"\0" + code
