"""Walks a MATLAB v4 or v5 file's tags before SciPy loads it.

SciPy trusts the sizes and type codes in the file: it allocates what they claim, and can crash on wrong ones.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ptxdesign.errors import InputError
from ptxdesign.files.stored import Damaged, require_size
from ptxdesign.sizes import MAX_FILE_BYTES

_MATRIX, _COMPRESSED = 14, 15
_BYTES_OF_TYPE = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800
_V4_BYTES = (8, 4, 4, 2, 2, 1)
_V4_LONGEST_NAME = 256


def is_v4(head: bytes) -> bool:
    return _v4_sizes(head) is not None


def check_v4(file: IO[bytes], path: Path) -> None:
    while head := file.read(20):
        if (sizes := _v4_sizes(head)) is None:
            raise Damaged("a variable has an impossible header")
        shape, size = sizes
        if file.seek(size, io.SEEK_CUR) > path.stat().st_size:
            raise Damaged("a variable runs past the end of the file")
        require_size(path, shape)


def _v4_sizes(head: bytes) -> tuple[tuple[int, int], int] | None:
    """A variable's shape and the bytes of its name and data, if its five header numbers are possible."""
    for machine, order in enumerate("<>" if len(head) >= 20 else ""):
        code, rows, columns, imaginary, name = struct.unpack_from(f"{order}5i", head)
        precision, kind = divmod(code - 1000 * machine, 10)
        known = 0 <= precision < len(_V4_BYTES) and kind <= 2 and imaginary in (0, 1)
        if known and min(rows, columns) >= 0 and 0 < name <= _V4_LONGEST_NAME:
            return (rows, columns), name + rows * columns * _V4_BYTES[precision] * (1 + imaginary)
    return None


def check_v5(file: IO[bytes], path: Path) -> None:
    """Raises Damaged where the structure is broken, and InputError where it is too large."""
    order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
    if order is None:
        raise Damaged("no version mark in the header")
    room = MAX_FILE_BYTES
    while tag := file.read(8):
        kind, size = struct.unpack(f"{order}II", tag)
        if size > path.stat().st_size - file.tell():
            raise Damaged("a variable runs past the end of the file")
        body = file.read(size)
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            kind, size = struct.unpack(f"{order}II", stream.decompress(body, 8))
        else:
            stream = None
        if (room := room - size) < 0:
            raise InputError(
                f"{path}: it unpacks to more than the limit of {MAX_FILE_BYTES // 2**30} GB. "
                "Save only the variables needed."
            )
        if stream is not None:
            body = stream.decompress(stream.unconsumed_tail, size + 8)
        if kind != _MATRIX or len(body) < size:
            raise Damaged("a variable is cut short")
        _check_matrix(memoryview(body)[:size], order, path)


def _elements(body: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position < len(body):
        kind, size = struct.unpack_from(f"{order}II", body, position)
        start, length = position + 8, 8 + size + -size % 8
        if kind >> 16:  # up to four bytes share their tag's eight
            kind, size, start, length = kind & 0xFFFF, kind >> 16, position + 4, 8
        if (kind != _MATRIX and kind not in _BYTES_OF_TYPE) or start + size > min(len(body), position + length):
            raise Damaged("an element has an impossible type or size")
        yield kind, body[start : start + size]
        position += length


def _check_matrix(body: memoryview, order: str, path: Path) -> None:
    if not body:
        return
    parts = list(_elements(body, order))
    flags, _ = struct.unpack(f"{order}II", parts[0][1])
    array_class, children = flags & 0xFF, [data for kind, data in parts if kind == _MATRIX]
    for child in children:
        _check_matrix(child, order, path)
    if array_class == _OPAQUE:
        return
    shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
    if array_class != _SPARSE:
        require_size(path, shape)
    count, data = math.prod(shape), parts[3:]
    if array_class in (_STRUCT, _OBJECT):
        (_, name_length), (_, names) = data[array_class - _STRUCT :][:2]
        fields = len(names) // max(1, *struct.unpack(f"{order}i", name_length))
        sound = len(children) == count * fields and count <= max(len(children), 2**16)
    elif array_class in (_CELL, _FUNCTION):
        sound = len(children) == len(data) == count
    elif array_class in (_CHAR, _SPARSE):
        sound = not children and len(data) == (1 if array_class == _CHAR else 3 + bool(flags & _COMPLEX_FLAG))
    else:
        counts = [len(values) / _BYTES_OF_TYPE.get(kind, math.nan) for kind, values in data]
        sound = 6 <= array_class <= 15 and counts == [count] * (1 + bool(flags & _COMPLEX_FLAG))
    if not sound or len(shape) < 2 or min(shape) < 0:
        raise Damaged("a variable's data does not match its header")
