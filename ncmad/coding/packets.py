"""Packets and batches as programs pass them, checked before any state changes.

No conversion here may lose a value: a cast that wraps around would decode to wrong bytes.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ncmad.arrays import Bytes
from ncmad.channel.field import field_of
from ncmad.coding.arguments import refusal, series
from ncmad.coding.batches import Batches
from ncmad.errors import InputError
from ncmad.limits import MAX_PACKET_SIZE, MIN_PACKET_SIZE

BytesLike: TypeAlias = bytes | bytearray | memoryview | Bytes
PacketsLike: TypeAlias = Bytes | Sequence[BytesLike]
_BYTE, _NUMBER = np.dtype(np.uint8), np.dtype(np.uint32)
_BYTE_STRINGS = bytes, bytearray, memoryview


def _array(name: str, value: Any, rule: str) -> NDArray[Any]:
    if type(value) is np.ndarray:
        return value
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; leave those packets out")
    try:
        return np.asarray(value)
    except (TypeError, ValueError):
        raise refusal(name, rule, value) from None


def _exactly(name: str, value: Any, dtype: np.dtype[Any], rule: str) -> NDArray[Any]:
    array = value if type(value) is np.ndarray else _array(name, value, rule)
    if array.dtype == dtype:
        return array
    if array.dtype.kind not in "biuf":
        raise refusal(name, rule, value)
    with np.errstate(invalid="ignore"):
        cast = array.astype(dtype)
    if (changed := cast != array).any():
        raise refusal(name, rule, array[changed].flat[0].item())
    return cast


def _rows(name: str, value: Any, rule: str) -> NDArray[Any]:
    """An array as it is, or one made of a list whose rows may be byte strings."""
    if isinstance(value, np.ndarray | memoryview) or hasattr(value, "__array__"):
        return _array(name, value, rule)
    rows = [
        np.frombuffer(message_bytes(name, row), np.uint8)
        if isinstance(row, _BYTE_STRINGS)
        else _array(name, row, rule)
        for row in series(name, value, rule)
    ]
    if len(shapes := {row.shape for row in rows}) > 1:
        sizes = " and ".join(str(shape) for shape in sorted(shapes)[:2])
        raise InputError(f"{name} must have rows of one size, not of the shapes {sizes}")
    return np.array(rows) if rows else np.empty((0, 0), np.uint8)


def packet_table(name: str, value: Any, order: int) -> Bytes:
    """Packets over GF(order), one in each row."""
    rule = "a list of bytes, or a uint8 array with a row for each packet"
    table = value if type(value) is np.ndarray else _rows(name, value, rule)
    # Wider unsigned words may be bytes that were cast or bytes that were viewed: nothing tells.
    if table.ndim != 2 or (table.dtype != _BYTE and table.dtype.kind != "i"):
        raise refusal(name, rule, table)
    if table.dtype != _BYTE:
        table = table.view(_BYTE) if table.itemsize == 1 else _exactly(name, table, _BYTE, "bytes")
    if field_of(order).bits < 8 and table.max(initial=0) >= order:
        raise refusal(name, f"elements of GF({order}), one in each byte", int(table.max()))
    return table


def message_bytes(name: str, value: Any) -> BytesLike:
    """The bytes of a buffer, in one piece and in the order of its indices."""
    if type(value) is bytes:
        return value
    buffer: Any = _array(name, value, "bytes") if isinstance(value, np.ndarray) else value
    try:
        view = memoryview(buffer)
    except (TypeError, ValueError):
        raise refusal(name, "bytes or an array", value) from None
    if not view.ndim or (isinstance(value, np.ndarray) and value.dtype.kind in "OU"):
        raise refusal(name, "bytes or an array of numbers", value)
    return view if view.c_contiguous else view.tobytes()


def checked_batches(batches: Any, sources: int, order: int) -> Batches:
    """The decoder itself checks that the three parts fit each other, and what came before."""
    if not isinstance(batches, Batches):
        raise refusal("batches", "Batches(numbers, columns, payloads)", batches)
    numbers = _exactly("numbers", batches.numbers, _NUMBER, "whole numbers from 0 to 2^32 - 1")
    if numbers.ndim != 1:
        raise refusal("numbers", "a list with one for each output packet", batches.numbers)
    columns, payloads, rule = batches.columns, batches.payloads, "rows of the field's elements"
    if type(columns) is not np.ndarray:
        columns = _rows("columns", columns, rule)
    columns = _exactly("columns", columns, _BYTE, rule)
    if not columns.size and not len(numbers):
        columns = columns.reshape(0, sources)
    if payloads is not None:
        payloads = packet_table("payloads", payloads, order)
        if len(payloads) and not MIN_PACKET_SIZE <= payloads.shape[1] <= MAX_PACKET_SIZE:
            rule = f"from {MIN_PACKET_SIZE} to {MAX_PACKET_SIZE} bytes each"
            raise refusal("payloads", rule, payloads.shape[1])
    if numbers is batches.numbers and columns is batches.columns and payloads is batches.payloads:
        return batches
    return Batches(numbers, columns, payloads)
