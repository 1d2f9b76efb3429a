"""Runs a command in the test's own process, which saves importing scipy for each."""

import sys

import pytest

from fermloop.cli import main


def command(monkeypatch, capsys, name):
    """A function from the command's arguments to its exit status, output and errors."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["fermloop", name, *map(str, arguments)])
        with pytest.raises(SystemExit) as caught:
            main()
        return caught.value.code, *capsys.readouterr()

    return call
