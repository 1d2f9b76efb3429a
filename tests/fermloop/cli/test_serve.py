import socket

import pytest
import typer

from fermloop.cli.serve import serve


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modbus": None}, "either --opcua PORT or --modbus PORT"),
        ({"speed": "max"}, "must be a positive number"),
        ({"user": "me"}, "Modbus has no certificates or login"),
        ({}, "Address already in use"),
    ],
)
def test_bad_options_leave_no_run_behind(tmp_path, capsys, options, message):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(typer.Exit) as end:
        serve("chemostat-pi", **{"modbus": taken.getsockname()[1], **options}, out=tmp_path / "run")
    assert end.value.exit_code == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
