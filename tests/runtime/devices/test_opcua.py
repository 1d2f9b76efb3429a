import pytest
import typer

from fermloop.cli.connect import show_signals
from runtime.contracts import PlantError
from tests.devices import OpcuaMock, rig
from tests.processes import alive, sets, until


@pytest.fixture(scope="module")
def server():
    mock = OpcuaMock()
    yield mock
    mock.close()


@pytest.fixture
def opcua(connect, server):
    return lambda device, **options: connect("opcua", {"url": server.url, **device}, **options)


def test_numbers_of_each_kind_are_read(server, opcua):
    server.put("count", 3, "Int16")
    outputs = {
        "a": {"node": server.put("double", 1.5), "scale": 2, "offset": 1},
        "b": {"node": f"nsu={server.NAMESPACE};s=count"},
        "c": {"node": server.put("flag", True, "Boolean")},
        "W": {"node": server.put("array", [1.0, 2.0]), "size": 2},
    }
    reading = opcua({"outputs": outputs}).read(0)
    assert reading.values.pop("W").tolist() == [1, 2]
    assert (reading.values, reading.problem) == ({"a": 4, "b": 3, "c": 1}, "")


def test_what_cannot_be_trusted_is_invalid_and_never_zero(server, opcua):
    nodes = {
        "BadSensorFailure": server.put("bad", 1.0, status="BadSensorFailure"),
        "UncertainLastUsableValue": server.put("unsure", 1.0, status="UncertainLastUsableValue"),
        "BadNodeIdUnknown": "ns=2;s=absent",
        "it holds no number": server.put("text", "7", "String"),
        "the device has no valid number for it": server.put("nan", float("nan")),
        "it has 3 numbers, not 1": server.put("three", [1.0, 2.0, 3.0]),
    }
    outputs = {f"y{i}": {"node": node} for i, node in enumerate(nodes.values())}
    reading = opcua({"outputs": outputs | {"well": {"node": server.put("well", 2.0)}}}).read(0)
    assert reading.values == {"well": 2.0}
    assert reading.problem.split("; ") == [f"cannot read y{i}: {w}" for i, w in enumerate(nodes)]


def test_an_unknown_namespace_is_not_taken_for_another(opcua):
    reading = opcua({"outputs": {"y": {"node": "nsu=urn:other;i=2267"}}}).read(0)
    assert reading.values == {}


def test_age_follows_the_chosen_time_stamp(server, opcua):
    node = server.put("old", 1.0, age=3600)
    stamps = ("source", "server", "none")
    ages = opcua({"outputs": {s: {"node": node, "timestamp": s} for s in stamps}}).read(0).ages
    assert ages == pytest.approx({"source": 3600, "server": 0, "none": 0}, abs=100)


def test_a_check_fails_on_a_stale_value(server, capsys):
    outputs = {"y": {"node": server.put("old", 1.0, age=3600)}}
    with pytest.raises(typer.Exit):
        show_signals(rig("opcua", {"url": server.url, "outputs": outputs}))
    assert "stale" in capsys.readouterr().out


def test_a_time_stamp_from_the_future_still_ages(server, opcua):
    plant = opcua({"outputs": {"y": {"node": server.put("early", 1.0, age=-3600)}}})
    assert plant.read(0).ages["y"] == 0
    assert plant.read(1).ages["y"] > 0


def test_reads_keep_to_the_servers_limit(server, opcua):
    outputs = {f"y{i}": {"node": server.put(f"many{i}", float(i))} for i in range(9)}
    server.limit_reads(4)
    plant = opcua({"outputs": outputs})
    server.limit_reads(0)
    server.read_sizes.clear()
    assert plant.read(0).values == {f"y{i}": i for i in range(9)}
    assert [size for size in server.read_sizes if size > 1] == [4, 4, 2]  # with its clock


def test_writes_have_the_nodes_type_and_a_refusal_is_not_confirmed(server, opcua):
    inputs = {
        "pump": {"node": server.put("pump", 10, "Int16"), "type": "int16", "scale": 0.5},
        "heat": {"node": server.put("heat", 1.0, "Float"), "type": "float32"},
    }
    plant = opcua({"inputs": inputs}, arm=True)
    assert plant.read(0).inputs == {"pump": 5, "heat": 1}
    assert plant.write(0, {"pump": 7.0, "heat": 0.1}) == {"pump": 7, "heat": 0.1}
    assert (server.get("pump"), plant.read(1).inputs) == (14, {"pump": 7, "heat": 0.1})
    server.put("heat", 1.0, "Float", writable=False)
    assert plant.write(1, {"pump": 8.0, "heat": 0.2}) == {"pump": 8}
    assert plant.read(2).problem == "cannot write heat: BadUserAccessDenied"


def test_it_is_not_armed_if_the_safe_write_could_not_work(server, opcua):
    device = {
        "inputs": {
            "a": {"node": server.put("single", 1.0, "Float"), "type": "float64"},
            "b": {"node": server.put("locked", 1.0, writable=False), "type": "float64"},
        },
        "heartbeat": {"node": "ns=2;s=absent", "type": "uint16"},
    }
    server.writes.clear()
    with pytest.raises(PlantError) as refusal:
        opcua(device, arm=True)
    assert str(refusal.value).split("; ") == [
        "cannot arm: a cannot be written: its type is float32, not float64",
        "b cannot be written: it is read-only for this user",
        "the heartbeat cannot be written: BadNodeIdUnknown",
    ]
    assert server.writes == []


def test_an_unarmed_run_makes_no_write_even_as_it_is_killed(server, start):
    for name in "XSPD":
        server.put(name, 0.25)
    server.put("client.heartbeat", 0, "UInt16")
    server.writes.clear()
    run = start("hil-opcua", *sets({"plant.opcua.url": server.url, "run.duration": 1e6}))
    status = run.wait_ticks(5)
    assert status["inputs"]["D"]["owner"] == "external"
    run.process.kill()
    until(lambda: not any(map(alive, status["processes"].values())), "its processes to end")
    assert server.writes == []
