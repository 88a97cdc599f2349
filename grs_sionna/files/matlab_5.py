"""The numeric arrays in MATLAB's files of v5 to v7, also inside structs and cells.

A file is a sequence of elements, each a tag (type and length) and its data. An array is an element that
holds further ones: flags, shape, name and content. SciPy reads these files too, but it lists no struct
without loading it, and one wrong byte in a tag can crash the interpreter.
"""

import math
import struct
import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from grs_sionna.files.variables import (
    Budget,
    Found,
    Selection,
    Variable,
    complex_of,
    refuse_if_large,
    stacked,
    under,
)

_HEADER_BYTES = 128
_PIECE_BYTES = 2**16
_MAX_DESCRIPTION_BYTES = 2**20
# The types of an element.
_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_ARRAY, _COMPRESSED = 14, 15
# The classes and flags of an array.
_CELL, _STRUCT, _NUMERIC = 1, 2, range(6, 16)
_LOGICAL, _COMPLEX = 0x200, 0x800


class _Tag(NamedTuple):
    """An element's type, the place and length of its data, and the place of the next element."""

    kind: int
    start: int
    length: int
    end: int

    @classmethod
    def at(cls, place: int, raw: Any, order: str) -> "_Tag":
        if len(raw) < 8:
            raise ValueError("it is cut short")
        kind, length = struct.unpack(f"{order}II", raw)
        if kind >> 16:  # Up to 4 bytes of data share the 8 of their tag.
            return cls(kind & 0xFFFF, place + 4, kind >> 16, place + 8)
        padding = 0 if kind == _COMPRESSED else -length % 8
        return cls(kind, place + 8, length, place + 8 + length + padding)


def matlab_5_variables(path: Path, order: str) -> Found:
    """The file's arrays by their dotted names. `order` is its byte order, "<" or ">"."""
    found: Found = {}
    budget, place, size = Budget(), _HEADER_BYTES, path.stat().st_size
    with path.open("rb") as file:
        while place < size:
            tag = _Tag.at(place, _read_at(file, place, 8), order)
            if tag.start + tag.length > size:
                raise ValueError("it is cut short")
            if tag.kind == _COMPRESSED:
                content = cache(partial(_inflated, path, tag))
                name, arrays = _Walk(_Inflater(file, tag).read_at, content, order, budget).array(0)
            else:
                # A new map for each piece, so that the pages read so far do not stay with the process.
                mapped = partial(np.memmap, path, np.uint8, "r")
                name, arrays = _Walk(partial(_read_at, file), mapped, order, budget).array(place)
            if name:  # The one without a name is MATLAB's own store for objects.
                found |= under(name, arrays)
            place = tag.end
    return found


class _Walk:
    """Lists what one variable holds. It only moves forward, and reads no numbers.

    Args:
        read_at: (place, length) -> bytes, for the walk.
        content: gives all bytes, for reading the numbers later.
    """

    def __init__(
        self, read_at: Callable[[int, int], bytes], content: Callable[[], Any], order: str, budget: Budget
    ) -> None:
        self._read_at, self._content, self._order, self._budget = read_at, content, order, budget
        self._place = 0

    def array(self, place: int) -> tuple[str, Found]:
        self._place = place
        return self._array(depth=0)

    def _array(self, depth: int) -> tuple[str, Found]:
        self._budget.spend(depth)
        tag = self._tag()
        if tag.kind != _ARRAY:
            raise ValueError("it is damaged where an array should begin")
        self._place = tag.start
        described = self._described(tag, depth) if tag.length else ("", {})
        if self._place > tag.end:
            raise ValueError("it is damaged: an array is longer than it says")
        self._place = tag.end
        return described

    def _described(self, tag: _Tag, depth: int) -> tuple[str, Found]:
        flags = self._integers()[0]
        kind = flags & 0xFF
        if kind not in (_CELL, _STRUCT, *_NUMERIC) or flags & _LOGICAL:
            return "", {}
        shape, name = self._integers(), self._bytes().decode("latin-1")
        if kind == _CELL:
            return name, stacked([self._array(depth + 1)[1] for _ in range(math.prod(shape))], shape)
        if kind == _STRUCT:
            return name, self._struct(shape, depth)
        is_complex = bool(flags & _COMPLEX)
        read = partial(_numbers, self._content, self._place, self._order, shape, is_complex)
        if math.prod(shape) > tag.length:
            raise ValueError(f"it is damaged: {tag.length} bytes cannot hold the shape {list(shape)}")
        return name, {"": Variable(shape, read, is_complex, from_matlab=True)}

    def _struct(self, shape: tuple[int, ...], depth: int) -> Found:
        width, text = max(self._integers()[0], 1), self._bytes().decode("latin-1")
        fields = [text[start : start + width].partition("\0")[0] for start in range(0, len(text), width)]
        entries: list[Found] = []
        for _ in range(math.prod(shape) if fields else 0):
            entries.append({})
            for field in fields:
                entries[-1] |= under(f".{field}", self._array(depth + 1)[1])
        return entries[0] if len(entries) == 1 else stacked(entries, shape)

    def _tag(self) -> _Tag:
        tag = _Tag.at(self._place, self._read_at(self._place, 8), self._order)
        self._place = tag.end
        return tag

    def _bytes(self) -> bytes:
        tag = self._tag()
        if tag.length > _MAX_DESCRIPTION_BYTES:
            raise ValueError("it is damaged in the description of an array")
        return self._read_at(tag.start, tag.length)

    def _integers(self) -> tuple[int, ...]:
        raw = self._bytes()
        if not 0 < len(raw) <= 4 * 64 or len(raw) % 4:
            raise ValueError("it is damaged in the description of an array")
        return struct.unpack(f"{self._order}{len(raw) // 4}I", raw)


def _numbers(
    content: Callable[[], Any],
    place: int,
    order: str,
    shape: tuple[int, ...],
    is_complex: bool,
    part: Selection,
) -> Any:
    """A part of the array whose real values are the element at `place`, and the imaginary ones the next."""
    data, parts = content(), []
    for _ in range(2 if is_complex else 1):
        tag = _Tag.at(place, data[place : place + 8], order)
        if tag.kind not in _NUMBERS:
            raise ValueError("it is damaged where numbers should begin")
        values = np.frombuffer(data[tag.start : tag.start + tag.length], order + _NUMBERS[tag.kind])
        parts.append(values.reshape(shape, order="F")[part])
        place = tag.end
    return complex_of(*parts) if is_complex else np.array(parts[0])


def _read_at(file: IO[bytes], place: int, length: int) -> bytes:
    file.seek(place)
    return file.read(length)


class _Inflater:
    """Reads forward through a compressed element, and holds only a piece of it."""

    def __init__(self, file: IO[bytes], tag: _Tag) -> None:
        self._file, self._next, self._end = file, tag.start, tag.end
        self._stream = zlib.decompressobj()
        self._held, self._first = bytearray(), 0

    def read_at(self, place: int, length: int) -> bytes:
        refuse_if_large(place + length, "save -v7.3")
        while self._first + len(self._held) < place + length:
            passed = min(max(place - self._first, 0), len(self._held))
            del self._held[:passed]
            self._first += passed
            self._held += self._more()
        return bytes(memoryview(self._held)[place - self._first : place - self._first + length])

    def finish(self, length: int) -> None:
        """Read to the end, where the checksum is. A stream without one must stop at `length` bytes."""
        num_bytes = self._first + len(self._held)
        try:
            while not self._stream.eof:
                num_bytes += len(self._more())
        except ValueError:
            if num_bytes > length:
                raise ValueError("it is damaged: an array is longer than it says") from None

    def _more(self) -> bytes:
        packed = self._stream.unconsumed_tail
        if not packed:
            packed = _read_at(self._file, self._next, min(_PIECE_BYTES, self._end - self._next))
            self._next += len(packed)
        was_over = self._stream.eof
        piece = self._stream.decompress(packed, 16 * _PIECE_BYTES)
        if was_over or not (piece or packed):
            raise ValueError("it is cut short")
        return piece


def _inflated(path: Path, tag: _Tag) -> memoryview:
    with path.open("rb") as file:
        order = "<" if _read_at(file, _HEADER_BYTES - 2, 2) == b"IM" else ">"
        inflater = _Inflater(file, tag)
        array = _Tag.at(0, inflater.read_at(0, 8), order)
        content = inflater.read_at(0, array.start + array.length)
        inflater.finish(array.end)
    return memoryview(content)
