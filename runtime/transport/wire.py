"""The wire format: one frame holds an address, a space and a msgpack map. See docs/protocol.md."""

from __future__ import annotations

from collections.abc import Callable
from math import isfinite
from typing import Any, TypeAlias, TypeGuard

import msgpack
import numpy as np

VERSION = 1
MAX_MESSAGE_BYTES = 4 * 2**20
MAX_ADDRESS_BYTES = 96
EVERYONE = "*"
FLOAT64_VECTOR = 1  # msgpack extension type: IEEE 754 doubles, little-endian

Message: TypeAlias = dict[str, Any]


class WireError(ValueError):
    """These bytes are not a message."""


def _extend(value: object) -> object:
    if isinstance(value, np.ndarray):
        return msgpack.ExtType(FLOAT64_VECTOR, value.astype("<f8", copy=False).tobytes())
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"a {type(value).__name__} cannot go on the wire")


def _restore(code: int, data: bytes) -> object:
    return np.frombuffer(data, "<f8") if code == FLOAT64_VECTOR else None


def packer() -> Callable[[object], bytes]:
    """A quicker `pack`, for one thread."""
    method: Callable[[object], bytes] = msgpack.Packer(default=_extend, buf_size=1024).pack
    return method


def pack(value: object) -> bytes:
    return packer()(value)


def unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=_restore)


def decode_body(body: bytes) -> Message:
    try:
        message = unpack(body)
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        raise WireError(f"not msgpack ({type(error).__name__})") from error
    if not isinstance(message, dict) or not isinstance(message.get("type"), str):
        raise WireError("not a map with a type")
    return message


def topic(address: str) -> bytes:
    """What a frame to or from this address starts with."""
    return address.encode() + b" "


def encode(address: str, message: Message) -> bytes:
    return topic(address) + pack(message)


def decode(frame: bytes) -> tuple[str, Message]:
    end = frame.find(b" ", 1, MAX_ADDRESS_BYTES + 1)
    if end < 0:
        raise WireError("no address")
    return frame[:end].decode(errors="replace"), decode_body(frame[end + 1 :])


def is_number(value: object) -> TypeGuard[float]:
    """Finite, and neither a truth value nor an array."""
    if type(value) is float:
        return isfinite(value)
    return isinstance(value, float | int) and not isinstance(value, bool) and isfinite(value)


def is_count(value: object) -> TypeGuard[int]:
    """A tick or a pid: small enough for the recording, too."""
    return type(value) is int and 0 <= value < 2**63


def table(message: Message, key: str) -> Message:
    """A map inside a peer's message; empty if it is anything else."""
    found = message.get(key)
    return found if isinstance(found, dict) else {}


def text(value: object, most: int = 2000) -> str:
    """A peer's string, cut to a length that is fit to record; anything else is empty."""
    return value[:most].encode(errors="replace").decode() if isinstance(value, str) else ""
