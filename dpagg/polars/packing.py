"""MessagePack, in which Polars writes an expression. Unlike its JSON, this keeps inf and NaN."""

import io
import struct
from typing import Any

_WORDS = {0xC0: None, 0xC2: False, 0xC3: True}
_NUMBERS = dict(zip(range(0xCA, 0xD4), "fdBHIQbhiq", strict=True))
# For each code that a length follows: what it starts, and the length's format.
_SIZED = {
    **{0xC4: (bytes, "B"), 0xC5: (bytes, "H"), 0xC6: (bytes, "I"), 0xD9: (str, "B"), 0xDA: (str, "H")},
    **{0xDB: (str, "I"), 0xDC: (list, "H"), 0xDD: (list, "I"), 0xDE: (dict, "H"), 0xDF: (dict, "I")},
}


def unpack(packed: bytes, depth: int) -> Any:
    """Raises RecursionError if maps are nested more than `depth` deep."""
    return _read(io.BytesIO(packed), depth)


def _read(source: io.BytesIO, depth: int) -> Any:
    code = source.read(1)[0]
    if code < 0x80 or code >= 0xE0:
        return code if code < 0x80 else code - 0x100
    if code in _WORDS:
        return _WORDS[code]
    if code in _NUMBERS:
        return _number(source, _NUMBERS[code])
    kind: Any
    if code < 0xC0:
        kind, size = (dict, code - 0x80) if code < 0x90 else (list, code - 0x90) if code < 0xA0 else (str, code - 0xA0)
    else:
        kind, size = _SIZED[code][0], _number(source, _SIZED[code][1])
    if kind in (str, bytes):
        return source.read(size).decode() if kind is str else source.read(size)
    if kind is dict and not depth:
        raise RecursionError
    items = []
    for _ in range(2 * size if kind is dict else size):
        items.append(_read(source, depth - (kind is dict)))
    return dict(zip(items[::2], items[1::2], strict=True)) if kind is dict else items


def _number(source: io.BytesIO, form: str) -> Any:
    return struct.unpack(f">{form}", source.read(struct.calcsize(f">{form}")))[0]


def pack(value: Any) -> bytes:
    """Everything goes in its widest form, but for short bytes: Polars reads a 128-bit integer in no other."""
    if value is None or isinstance(value, bool):
        return bytes([0xC0 if value is None else 0xC2 + value])
    if isinstance(value, int):
        return struct.pack(">Bq", 0xD3, value) if value < 0 else struct.pack(">BQ", 0xCF, value)
    if isinstance(value, float):
        return struct.pack(">Bd", 0xCB, value)
    if isinstance(value, bytes) and len(value) < 256:
        return bytes([0xC4, len(value)]) + value
    if isinstance(value, str | bytes):
        code, raw = (0xDB, value.encode()) if isinstance(value, str) else (0xC6, value)
        return struct.pack(">BI", code, len(raw)) + raw
    code, items = (0xDF, [x for pair in value.items() for x in pair]) if isinstance(value, dict) else (0xDD, value)
    return struct.pack(">BI", code, len(value)) + b"".join(map(pack, items))
