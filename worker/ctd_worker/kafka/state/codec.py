"""States (trees of plain values and numpy arrays) as MessagePack. Decoding runs no code."""

from typing import Any

import msgspec
import numpy as np

_ARRAY = 1


def encode_state(state: Any) -> bytes:
    return msgspec.msgpack.encode(state, enc_hook=_encode_numpy)


def decode_state(data: bytes) -> Any:
    """Raises ValueError for bytes that are not a state."""
    try:
        return msgspec.msgpack.decode(data, ext_hook=_decode_array)
    except (msgspec.DecodeError, TypeError) as error:
        raise ValueError(str(error)) from None


def _encode_numpy(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "biufS":
        raise TypeError(f"a state cannot hold {type(value).__name__}")
    return msgspec.msgpack.Ext(
        _ARRAY, msgspec.msgpack.encode([value.dtype.str, value.shape, value.tobytes()])
    )


def _decode_array(code: int, data: memoryview) -> object:
    if code != _ARRAY:
        raise ValueError(f"unknown extension type {code}")
    dtype, shape, content = msgspec.msgpack.decode(data, type=tuple[str, list[int], memoryview])
    return np.frombuffer(content, dtype).reshape(shape).copy()
