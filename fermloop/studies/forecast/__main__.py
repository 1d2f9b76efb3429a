"""The process that makes one forecast. It runs users' code, so it may hang or crash."""

from __future__ import annotations

import os
import sys
import warnings
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import NoReturn

from fermloop import _packages

LOWEST_PRIORITY = 19
SESSION_PRIORITY = 10  # a tenth of a busy core; at 19, any other busy program would starve it


def _give_way() -> None:
    """Linux may share the cores out by session first. A nice value then counts only within one."""
    if sys.platform != "win32":
        os.nice(LOWEST_PRIORITY)
        if os.getsid(0) == os.getpid():
            with suppress(OSError):
                Path("/proc/self/autogroup").write_text(str(SESSION_PRIORITY), encoding="ascii")


def main() -> NoReturn:
    _give_way()  # first, as the imports take a while
    _packages.pin()
    from runtime.processes.nodes.parent import Parent

    parent = Parent()
    parent.signal_on_death("SIGKILL")
    parent.watch(on_stop=lambda: os._exit(0), on_death=lambda: os._exit(0))
    if sys.platform == "win32":
        import ctypes

        kernel, idle = ctypes.windll.kernel32, 0x40
        kernel.SetPriorityClass(ctypes.c_void_p(kernel.GetCurrentProcess()), idle)
    else:
        os.register_at_fork(after_in_child=lambda: parent.signal_on_death("SIGKILL"))

    from fermloop.results.forecast import ForecastError
    from fermloop.scenario import ScenarioError
    from fermloop.studies.forecast.ensemble import make_forecast
    from runtime.errors import describe
    from runtime.recording.reader import RecordingError

    warnings.simplefilter("ignore")
    orders = dict(parent.orders)
    orders["run"] = Path(orders["run"])
    try:
        found = make_forecast(**orders, progress=lambda share: parent.send(progress=share))
    except (ForecastError, RecordingError, ScenarioError) as error:
        parent.exit(2, refusal=str(error))
    except BaseException as error:
        parent.exit(1, error=describe(error))
    parent.exit(0, forecast=asdict(found))


if __name__ == "__main__":
    main()
