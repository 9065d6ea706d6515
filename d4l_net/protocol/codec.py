"""Messages to bytes and back: msgpack `[version, type, fields]`, with arrays as an extension type."""

import math
import struct
from functools import cache
from typing import Any, get_args

import numpy as np
from msgspec import MsgspecError, Raw, msgpack

from d4l_net.arrays import Array, checked_array
from d4l_net.protocol.messages import PROTOCOL_VERSION, Message

_KINDS = {kind.__name__: kind for kind in get_args(Message)}
_DTYPES = (np.dtype("<f8"), np.dtype("<f4"), np.dtype("<i8"))  # by extension code
_CODES = {dtype: code for code, dtype in enumerate(_DTYPES)}
_HEADER = struct.Struct("<III4x")  # dimensions (1 or 2), rows, columns


class BadMessage(Exception):
    """The peer's mistake: count it and carry on."""


class VersionMismatch(BadMessage):
    def __init__(self, version: int) -> None:
        super().__init__(f"protocol version {version}")
        self.version = version

    def advice(self, here: str, there: str) -> str:
        """Says which of the two named sides to upgrade."""
        older = there if self.version < PROTOCOL_VERSION else here
        return (
            f"{there} speaks protocol version {self.version}, and {here} speaks version {PROTOCOL_VERSION}; "
            f"upgrade d4l-net on {older}"
        )


def _pack(value: Any) -> Any:
    """What msgpack has no type for: an array, or a NumPy number."""
    if not isinstance(value, np.ndarray):
        return value.item()
    code = _CODES.get(value.dtype, 2 if value.dtype.kind in "iu" else 0)
    header = _HEADER.pack(value.ndim, value.shape[0], value.shape[-1])
    return msgpack.Ext(code, b"".join((header, np.ascontiguousarray(value, _DTYPES[code]).data)))


def _unpack(code: int, payload: memoryview) -> Array:
    dimensions, rows, columns = _HEADER.unpack_from(payload)
    shape = {1: (rows,), 2: (rows, columns)}[dimensions]
    if code < 0 or len(payload) != _HEADER.size + math.prod(shape) * _DTYPES[code].itemsize:
        raise ValueError("the array's size does not fit its shape")
    # The copy is aligned, which a view into the frame need not be.
    return np.frombuffer(bytes(payload[_HEADER.size :]), _DTYPES[code]).reshape(shape)


_ENCODER = msgpack.Encoder(enc_hook=_pack)
_ENVELOPE = msgpack.Decoder(tuple[int, str, Raw])


@cache
def _decoder(name: str) -> "msgpack.Decoder[Message]":
    return msgpack.Decoder(_KINDS[name], dec_hook=checked_array, ext_hook=_unpack)


def encode(message: Message, prefix: bytes = b"") -> bytearray:
    frame = bytearray(prefix)
    _ENCODER.encode_into((PROTOCOL_VERSION, type(message).__name__, message), frame, len(prefix))
    return frame


def decode(frame: bytes | bytearray | memoryview) -> Message:
    """Types, finiteness and array sizes are checked here; what depends on the job, by the state machines."""
    try:
        version, name, fields = _ENVELOPE.decode(frame)
        if version == PROTOCOL_VERSION:
            return _decoder(name).decode(fields)
    except (
        MsgspecError,
        ValueError,
        LookupError,
        struct.error,
        RecursionError,
        OverflowError,
    ) as error:
        raise BadMessage(f"not a message: {error}") from None
    raise VersionMismatch(version)
