"""Machine code is linked whole, or not at all."""

import llvmlite.binding as llvm
import pytest

import femepi as fe
from femepi._native import compiler, symbols
from femepi._native.emitter import NAME

SOURCE = f"""
@table = external global double
@shared = common global double 0.0
declare double @exp(double)
declare double @no_such_function(double)
define double @{NAME}(double %x) {{
  %a = call double @exp(double %x)
  %b = call double @no_such_function(double %a)
  store double %b, ptr @table
  store double %b, ptr @shared
  ret double %b
}}
"""


@pytest.fixture(autouse=True)
def nothing_is_stored(monkeypatch):
    monkeypatch.setattr(compiler.disk, "write", lambda key, content: None)


@pytest.mark.parametrize("system", ["unknown-linux-gnu", "apple-darwin", "pc-windows-msvc-elf"])
def test_outside_names_are_read_from_each_kind_of_object_file(system):
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    triple = f"{llvm.get_process_triple().partition('-')[0]}-{system}"
    machine = llvm.Target.from_triple(triple).create_target_machine(
        codemodel="jitdefault", jit=True
    )
    code = machine.emit_object(llvm.parse_assembly(SOURCE))
    assert symbols.undefined(code) == {"exp", "no_such_function", "table"}


def test_a_missing_name_is_an_error_that_gives_it():
    with pytest.raises(
        fe.FemepiError, match=r"cannot be linked .* lacks no_such_function, table\."
    ):
        compiler.assembled(SOURCE)


@pytest.mark.parametrize("name", ["analyse", "pack"])
def test_stored_routines_need_nothing_of_numba(name, monkeypatch):
    needed = []
    monkeypatch.setattr(compiler, "_require_symbols", needed.append)
    compiler.native.__wrapped__("panels", name)
    assert len(needed) == 1 and needed[0] <= {"memset", "memcpy", "memmove", "bzero"}
