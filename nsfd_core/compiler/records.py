"""Records: named fields in one block of memory, which Python and machine code both read."""

from __future__ import annotations

import ctypes
import functools
import inspect
import sys
from typing import Any, NamedTuple

import numpy as np

PADDING = 8  # an array inside a record starts on a cache line and fills whole ones, so that vectors can cover it

SHARED = {"float": "f", "int": "i", "Known": "i"}
PER_LANE = {"Real": "f", "Integer": "i", "Flag": "b"}
POINTED = {"Floats": "f", "Ints": "i", "KnownInts": "i"}
INSIDE = ("Reals", "Rows")
PART = "Record"  # the type of any field that holds another record
KNOWN = ("Known", "KnownInts", "Program")
_from_buffer = ctypes.c_char.from_buffer


class FieldLayout(NamedTuple):
    """The type of a field, and its offset `slot` in the record, in units of 8 bytes.

    For an array inside the record, that slot holds the array's offset, and the next slot the length of a row.
    """

    type: str
    slot: int


def padded(size: int) -> int:
    return -(-size // PADDING) * PADDING


def address(array: Any) -> int:
    try:
        return ctypes.addressof(_from_buffer(array))  # three times as fast as array.ctypes.data
    except (TypeError, ValueError):  # the array is empty, read-only or not contiguous
        if not array.flags.c_contiguous:
            raise TypeError("a record can only point to a contiguous array") from None
        return array.ctypes.data


@functools.cache
def fields(classes: tuple[type, ...], lanes: int) -> tuple[dict[str, FieldLayout], int]:
    """The layout of the fields of a record class, given as its MRO, and the first free slot after them."""
    types = {name: text for base in reversed(classes[:-2]) for name, text in _declared(base).items()}
    found, slot = {}, 0
    for name, text in sorted(types.items(), key=lambda item: item[1] not in PER_LANE):
        found[name] = FieldLayout(text, slot)
        slot += lanes if text in PER_LANE else 2 if text in INSIDE else 1
    return found, padded(slot)


def _declared(kind: type) -> dict[str, str]:
    found, names = {}, vars(sys.modules[kind.__module__])
    for name, text in inspect.get_annotations(kind).items():
        if isinstance(other := names.get(text), type) and issubclass(other, Record):
            found[name] = PART
        elif text in (*SHARED, *PER_LANE, *POINTED, *INSIDE, "Program"):
            found[name] = text
        elif not text.startswith("ClassVar"):
            raise TypeError(f"{kind.__name__}.{name}: a record cannot hold a {text}")
    return found


class Record:
    """A C-like struct. A subclass declares its fields with the types of `language.py`, and may have methods.

    The constructor takes the length of each `Reals`, the shape of each `Rows`, and the value of any other field.
    Numbers start at 0. With several lanes the arrays gain a last axis, and Python sees the first lane of a number.

    A field may be another record, which is then moved into this one's memory. If it is not given it is None, and a
    kernel's branch on it is decided while compiling.
    """

    def __init_subclass__(cls) -> None:
        for name, text in _declared(cls).items():
            if text in SHARED or text in PER_LANE:
                setattr(cls, name, _number(name, text))
            elif text in POINTED:
                setattr(cls, name, _Pointer(name, POINTED[text]))

    def __init__(self, lanes: int = 1, **given: Any) -> None:
        self.lanes, self.linked = lanes, False
        self.fields, end = fields(self.__class__.__mro__, lanes)
        self.slots = {name: field.slot for name, field in self.fields.items()}
        self.layout: dict[str, tuple[int, int]] = {}  # of each array or record inside: its start, and a row's length
        self.parts: dict[str, Record] = {}
        self._rows: dict[str, int] = {}
        for name, field in self.fields.items():
            if field.type in INSIDE:
                self._rows[name], size = given.pop(name) if field.type == "Rows" else (1, given.pop(name))
                self.layout[name] = end, padded(size) * lanes
                end += self._rows[name] * padded(size) * lanes
            elif field.type == PART and (part := given.setdefault(name, None)):
                self.parts[name], self.layout[name] = part, (end, len(part.floats))
                end += len(part.floats)
        memory = np.zeros(end + PADDING)
        memory = memory[-address(memory) // 8 % PADDING :][:end]
        for name, (start, length) in self.layout.items():
            if name in self.parts:
                memory[start : start + length], numbers = self.parts[name].floats, [start]
            else:
                numbers = [start, length]
            memory.view(np.int64)[self.slots[name] :][: len(numbers)] = numbers
        self._move_to(memory)
        for name, value in given.items():
            if name not in self.fields:
                raise TypeError(f"{type(self).__name__} has no field {name}")
            setattr(self, name, value)

    def _move_to(self, memory: Any) -> None:
        self.floats, self.ints, self.address = memory, memory.view(np.int64).data, address(memory)
        for name, (start, length) in self.layout.items():
            if name in self.parts:
                self.parts[name]._move_to(memory[start : start + length])
                continue
            rows = self._rows[name]
            view = memory[start : start + rows * length].reshape(rows, length // self.lanes, self.lanes)
            view = view if self.lanes > 1 else view[..., 0]
            setattr(self, name, view if self.fields[name].type == "Rows" else view[0])

    def known(self) -> dict[str, Any]:
        """The fields that optimised code takes as constants."""
        return {name: getattr(self, name) for name, field in self.fields.items() if field.type in KNOWN}


def _number(name: str, text: str) -> property:
    def get_float(record: Record) -> Any:
        return record.floats[record.slots[name]]  # NumPy's float, which divides by 0 as machine code does

    def set_float(record: Record, value: float) -> None:
        record.floats[record.slots[name]] = value

    def get_int(record: Record) -> int:
        return record.ints[record.slots[name]]

    def set_int(record: Record, value: int) -> None:
        record.ints[record.slots[name]] = value

    def get_flag(record: Record) -> bool:
        return record.ints[record.slots[name]] < 0

    if text == "Flag":
        return property(get_flag, lambda record, flag: set_int(record, -bool(flag)))
    return property(get_float, set_float) if text in ("float", "Real") else property(get_int, set_int)


class _Pointer:
    """The descriptor of a field that points to an array. The record keeps the array alive, and gives it back flat."""

    def __init__(self, name: str, kind: str) -> None:
        self.name, self.dtype = name, np.dtype(np.float64 if kind == "f" else np.int64)

    def __set__(self, record: Record, array: Any) -> None:
        if array.dtype is not self.dtype and array.dtype != self.dtype:
            raise TypeError(f"{type(record).__name__}.{self.name} needs an array of {self.dtype}, not {array.dtype}")
        name = self.name
        record.ints[record.slots[name]] = address(array)
        record.__dict__[name] = array.ravel() if array.ndim > 1 else array
