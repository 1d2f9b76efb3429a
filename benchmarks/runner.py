"""Runs each set of rows in a process of its own, so that one that fails takes no other with it."""

import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import psutil

from benchmarks.row import Row

QUIET = 0.02
PRINT_ROWS = """import pkgutil, sys
for row in pkgutil.resolve_name(sys.argv[1])():
    print(row, flush=True)
"""
_printing = threading.Lock()


def stolen() -> float:
    """CPU seconds that a virtual machine's host has given to others."""
    return getattr(psutil.cpu_times(), "steal", 0.0)


def _run(address: str, alone: bool) -> str | None:
    """Its name, if it failed. Beside others, its rows are held back, so as to stay together."""
    name, before, began = address.partition(":")[2], stolen(), time.monotonic()
    command = [sys.executable, "-c", PRINT_ROWS, address]
    done = subprocess.run(command, stdout=None if alone else subprocess.PIPE, text=True)
    took = time.monotonic() - began
    share = (stolen() - before) / took / (psutil.cpu_count() or 1)
    doubt = f"; not to be trusted: the host took {share:.0%} of the CPU" if share > QUIET else ""
    with _printing:
        print(done.stdout or "", end="", flush=True)
        if done.returncode:
            print(Row(f"`{name}`", "", "", "**failed** before its end", ""), flush=True)
        print(f"{name}: {took / 60:.1f} min{doubt}", file=sys.stderr)
    return name if done.returncode else None


def run_all(alone: Sequence[str], together: Sequence[str]) -> list[str]:
    """Each is a "module:function". Those `together` get a core each. Returns those that failed."""
    outcomes = [_run(address, alone=True) for address in alone]
    with ThreadPoolExecutor(psutil.cpu_count() or 1) as pool:
        outcomes += pool.map(lambda address: _run(address, len(together) == 1), together)
    return [name for name in outcomes if name]
