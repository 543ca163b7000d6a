"""Compiles reads and writes of the fields of records and the elements of arrays, masked to the active lanes."""

from __future__ import annotations

from typing import Any, NamedTuple

from nsfd_core.compiler.builder import Array, Builder, Module, Unsupported, Value, type_of, width_of
from nsfd_core.compiler.records import INSIDE, PART, PER_LANE, POINTED, SHARED, Record


class Reference(NamedTuple):
    """A pointer to a record, in compiled code.

    `example` is a record of that kind. Quick code depends only on its class, but optimised code on its sizes too.
    """

    start: Value
    example: Record


class RowArray(NamedTuple):
    first: Array
    length: Any  # of a row, in floats


class Wide(NamedTuple):
    """An index that covers `width` consecutive elements."""

    index: Any
    width: int


class Place(NamedTuple):
    """The address of a number or a vector in memory."""

    pointer: Value
    kind: str
    width: int


class MemoryAccess(Builder):
    """`mask` gives the active lanes, or is None if all are. Inside `one_by_one`, `current` is the lane being run."""

    def __init__(self, module: Module) -> None:
        super().__init__(module)
        self.mask: Value | None = None
        self.current: Value | None = None

    def member(self, record: Reference, name: str) -> Any:
        """A field of a record: its Place if it is a number, else the array, record or program that it holds."""
        example, optimised = record.example, self.module.optimised
        kind, slot = example.fields[name]
        if optimised and kind in ("Known", "Program"):
            return getattr(example, name)
        if kind == PART:
            if name not in example.parts:
                return None
            start = example.layout[name][0] if optimised else self._slot(record, slot, "i")
            return Reference(self.offset(record.start, start), example.parts[name])
        if kind in INSIDE:
            start, length = example.layout[name] if optimised else (self._slot(record, slot, "i"), None)
            first = Array(self.offset(record.start, start), "f", example.lanes)
            if kind == "Reals":
                return first
            return RowArray(first, length if optimised else self._slot(record, slot + 1, "i"))
        if kind in PER_LANE:
            return self._in_lanes(self.offset(record.start, slot), PER_LANE[kind], example.lanes)
        if kind in SHARED:
            return Place(self.offset(record.start, slot), SHARED[kind], 1)
        pointer = self._slot(record, slot, "p")
        if kind == "Program":
            return pointer
        return Array(pointer, POINTED[kind], 1, getattr(example, name) if optimised and kind == "KnownInts" else None)

    def _slot(self, record: Reference, slot: int, kind: str) -> Value:
        return self.read(self.offset(record.start, slot), kind, 1)

    def _in_lanes(self, pointer: Value, kind: str, lanes: int) -> Place:
        if lanes > 1 and self.current:
            return Place(self.offset(pointer, self.current), kind, 1)
        return Place(pointer, kind, lanes)

    def element(self, holder: Any, index: Any) -> Any:
        """A Place in an array, a row of a table, or a constant."""
        if isinstance(holder, RowArray):
            start = self.offset(holder.first.start, self.binary("mul", index, holder.length))
            return holder.first._replace(start=start)
        if not isinstance(holder, Array):
            if isinstance(index, Value | Wide):
                raise Unsupported("an index into a tuple that is not constant")
            return holder[index]
        if holder.known is not None and type(index) is int:
            return int(holder.known[index])
        if isinstance(index, Wide):
            if holder.lanes > 1:
                raise Unsupported("a `wide` index into an array whose elements already have a value for each SIMD lane")
            return Place(self.offset(holder.start, index.index), holder.kind, index.width)
        return self._in_lanes(self.tail(holder, index).start, holder.kind, holder.lanes)

    def tail(self, array: Array, index: Any) -> Array:
        return Array(self.offset(array.start, self.binary("mul", index, array.lanes)), array.kind, array.lanes)

    def load(self, place: Any) -> Any:
        """The number at a Place. Anything else, such as a constant, is returned as it is."""
        if not isinstance(place, Place):
            return place
        if place.kind == "b":  # a flag is stored as 0 or -1, as vector comparisons give it
            return self.compare("lt", self.read(place.pointer, "i", place.width), 0)
        return self.read(*place)

    def store(self, place: Any, value: Any) -> None:
        if not isinstance(place, Place):
            raise Unsupported("an assignment to something constant")
        if place.width == 1 and (self.mask or width_of(value) > 1):
            raise Unsupported("an assignment by some lanes to a number that all share, outside one_by_one()")
        value = self.cast(value, place.kind, place.width)
        if place.kind == "b":
            value = self.select(value, -1, 0)
        if self.mask:
            # Volatile, or LLVM would make it a masked store, which takes AMD's processors twenty times as long.
            old = f"load volatile {type_of(value.kind, place.width)}, ptr {place.pointer.text}, align 8"
            value = self.select(self.mask, value, self.op(old, value.kind, place.width))
        self.write(place.pointer, value)
