"""Messages to bytes and back: msgpack `[version, type, fields]`, with arrays as an extension type."""

import math
import struct
from typing import Any

import msgpack
import numpy as np

from d4l_net.protocol.messages import MESSAGES, PROTOCOL_VERSION, Message
from d4l_net.records import RecordError, from_record

_KINDS = {kind.__name__: kind for kind in MESSAGES}
_DTYPES = (np.dtype("<f8"), np.dtype("<f4"), np.dtype("<i8"))  # by extension code
_CODES = {dtype: code for code, dtype in enumerate(_DTYPES)}
_HEADER = struct.Struct("<III4x")  # dimensions (1 or 2), rows, columns; 16 bytes keep the data aligned
_MOST_ITEMS = 1 << 20


class BadMessage(Exception):
    """The peer's mistake: count it and carry on."""


class VersionMismatch(BadMessage):
    def __init__(self, version: int) -> None:
        super().__init__(f"protocol version {version}")
        self.version = version


def encode(message: Message, prefix: bytes = b"") -> bytes:
    packer = msgpack.Packer(default=_pack, autoreset=False, buf_size=512)
    packer.pack([PROTOCOL_VERSION, type(message).__name__, vars(message)])
    return prefix + packer.getbuffer()  # type: ignore[no-any-return]


def decode(frame: bytes | memoryview) -> Message:
    """Types, finiteness and array sizes are checked here; what depends on the job, by the state machines."""
    try:
        version, name, fields = msgpack.unpackb(
            frame, ext_hook=_unpack, max_array_len=min(_MOST_ITEMS, len(frame)), max_map_len=128
        )
    except Exception as error:  # msgpack documents no complete list
        raise BadMessage(f"not a message: {type(error).__name__}") from None
    if type(version) is not int:
        raise BadMessage("no version")
    if version != PROTOCOL_VERSION:
        raise VersionMismatch(version)
    if type(name) is not str or name not in _KINDS:
        raise BadMessage("unknown type")
    try:
        return from_record(_KINDS[name], fields)
    except RecordError as error:
        raise BadMessage(f"{name}: {error}") from None


def _pack(value: Any) -> Any:
    """Whatever msgpack has no type for: an array, a NumPy number, or a dataclass inside a message."""
    if not isinstance(value, np.ndarray):
        return value.item() if isinstance(value, np.generic) else vars(value)
    code = _CODES.get(value.dtype, 2 if value.dtype.kind in "iu" else 0)
    header = _HEADER.pack(value.ndim, value.shape[0], value.shape[-1])
    return msgpack.ExtType(code, b"".join((header, np.ascontiguousarray(value, _DTYPES[code]).data)))


def _unpack(code: int, payload: bytes) -> Any:
    dimensions, rows, columns = _HEADER.unpack_from(payload)
    shape = {1: (rows,), 2: (rows, columns)}[dimensions]
    if code < 0 or len(payload) != _HEADER.size + math.prod(shape) * _DTYPES[code].itemsize:
        raise ValueError("the array's size does not fit its shape")
    return np.frombuffer(payload, _DTYPES[code], offset=_HEADER.size).reshape(shape)
