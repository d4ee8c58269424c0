"""The names that machine code needs from outside itself.

LLVM's linker does not report a name that it cannot find, and then leaves every other one unlinked
too. llvmlite does not list them, so they are read from the object file, which is Mach-O on a Mac
and ELF elsewhere, Windows included.
"""

from struct import iter_unpack, unpack_from

_ELF, _MACH_O = b"\x7fELF\x02\x01", b"\xcf\xfa\xed\xfe"  # both 64-bit and little-endian
_SYMBOL_TABLE = 2  # SHT_SYMTAB, and also LC_SYMTAB
_UNDEFINED_EXTERNAL = 1  # N_UNDF | N_EXT
_MADE_BY_LINKER = {"", "_GLOBAL_OFFSET_TABLE_", ".TOC."}


def undefined(code: bytes) -> set[str]:
    """As C spells them. Nothing is known of the formats of other machines."""
    if code.startswith(_ELF):
        return _in_elf(code) - _MADE_BY_LINKER
    return _in_mach_o(code) if code.startswith(_MACH_O) else set()


def _in_elf(code: bytes) -> set[str]:
    first, width, count = unpack_from("<Q10xHH", code, 0x28)
    sections = [unpack_from("<4xI16xQQI", code, first + k * width) for k in range(count)]
    return {
        _text(code, sections[names][1] + name)
        for kind, start, size, names in sections
        if kind == _SYMBOL_TABLE
        for name, section in iter_unpack("<I2xH16x", code[start : start + size])
        if not section
    }


def _in_mach_o(code: bytes) -> set[str]:
    at = 32
    for _ in range(unpack_from("<I", code, 16)[0]):
        kind, size = unpack_from("<II", code, at)
        if kind == _SYMBOL_TABLE:
            start, count, names = unpack_from("<III", code, at + 8)
            return {
                _text(code, names + name).removeprefix("_")
                for name, sort, value in iter_unpack("<IB3xQ", code[start : start + 16 * count])
                if sort == _UNDEFINED_EXTERNAL and not value  # with a value, it is a common block
            }
        at += size
    return set()


def _text(code: bytes, start: int) -> str:
    return code[start : code.index(b"\0", start)].decode()
