"""Presents a panel as a Modbus TCP device."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from runtime.contracts import SettingError
from runtime.devices.encoding import DoesNotFit, Encoding
from runtime.devices.panel import Panel, Tag
from runtime.devices.registers import ADDRESSES, Register

READS, WRITES = (3, 4), (6, 16)
READ_AND_WRITE = 23


def register_map(tags: Sequence[Tag]) -> dict[Tag, Register]:
    """From address 0 without gaps, high word first. Raises SettingError."""
    found, address = {}, 0
    for tag in tags:
        encoding = Encoding("float32" if tag.type == "float" else tag.type)
        found[tag] = Register(address=address, encoding=encoding, size=tag.size)
        address = found[tag].span.stop
    if address > ADDRESSES:
        raise SettingError("", f"this plant needs {address} registers; Modbus has {ADDRESSES}")
    return found


class ModbusServer:
    """It answers to every unit id, with the same map as holding and as input registers."""

    def __init__(self, panel: Panel, host: str, port: int) -> None:
        self._panel, self._address = panel, (host, port)
        self._map = register_map(panel.tags)
        self._writable = {r.address: (tag, r) for tag, r in self._map.items() if tag.writable}

    async def start(self) -> None:
        """Raises OSError."""
        from pymodbus.server import ModbusTcpServer
        from pymodbus.simulator import DataType, SimData, SimDevice

        count = max(register.span.stop for register in self._map.values())
        memory = SimData(0, count=count, values=0, datatype=DataType.REGISTERS)
        device = SimDevice(0, memory, action=self._serve)
        self._server = ModbusTcpServer(device, address=self._address)
        if not await self._server.listen():
            raise OSError("the address is in use, or is not this host's")

    async def publish(self) -> None:
        """Nothing to do: each read takes its values from the panel."""

    async def _serve(
        self, function: int, _: int, address: int, count: int, memory: list[int], words: Any
    ) -> Any:
        """Called before each access to `memory`. Returns the exception code that refuses it."""
        from pymodbus.constants import ExcCodes

        if function not in (*READS, *WRITES, READ_AND_WRITE):
            return ExcCodes.ILLEGAL_FUNCTION
        if not words:
            self._refresh(memory, range(address, address + count))
            return None
        values, used = {}, 0
        while used < count:
            # All or nothing, and never half a float.
            tag, register = self._writable.get(address + used, (None, None))
            if tag is None or register is None or used + register.width > count:
                return ExcCodes.ILLEGAL_ADDRESS
            values[tag.name] = register.unpack(words[used : used + register.width])
            used += register.width
        self._panel.write(values)
        return None

    def _refresh(self, memory: list[int], wanted: range) -> None:
        values, _ = self._panel.values()
        for tag, register in self._map.items():
            numbers = np.broadcast_to(values.get(tag.name, math.nan), tag.size or 1)
            span, width = register.span, register.width
            first = max(wanted.start - span.start, 0) // width
            for index, address in enumerate(span[first * width :: width], first):
                if address >= wanted.stop:
                    break
                raw = math.nan  # for what is invalid, or too large for a float32
                with suppress(DoesNotFit):
                    raw = register.encoding.encode(float(numbers[index]))
                memory[address : address + width] = register.pack(raw)
