import pytest
import typer

from fermloop.cli.connect import show_signals
from fermloop.scenario import load_blueprint
from tests.devices import ModbusMock, free_port, rig

DEVICE = {
    "host": "127.0.0.1",
    "address_base": 1,
    "outputs": {"T": {"address": 1, "type": "int16", "scale": 0.1, "unit": "°C"}},
    "inputs": {"pump": {"address": 2, "type": "uint16"}},
    "heartbeat": {"address": 3, "type": "uint16"},
}


@pytest.fixture
def device():
    mock = ModbusMock().listen()
    mock.holding.update({0: 371, 1: 250})
    yield mock
    mock.close()


def exit_code(blueprint):
    with pytest.raises(typer.Exit) as end:
        show_signals(blueprint)
    return end.value.exit_code


def test_each_signal_is_shown_and_nothing_is_written(device, capsys):
    show_signals(rig("modbus", DEVICE | {"port": device.port}, arm=True))
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert "T output holding 1 of unit 1 371 37.1 °C ok" in lines
    assert "pump input holding 2 of unit 1 250 250 outside 0 to 100" in lines
    assert device.writes == []


def test_a_signal_that_cannot_be_read_fails_the_check(device, capsys):
    del device.holding[0]
    assert exit_code(rig("modbus", DEVICE | {"port": device.port})) == 1
    printed = capsys.readouterr()
    assert "illegal data address" in printed.out
    assert printed.err == "error: cannot read T\n"


def test_so_does_an_absent_device(capsys):
    assert exit_code(rig("modbus", DEVICE | {"port": free_port()})) == 1
    assert "Connection refused" in capsys.readouterr().err


def test_the_simulator_has_nothing_to_connect_to():
    assert exit_code(load_blueprint("chemostat-pi")) == 2
