"""`python -m benchmarks [NAME]...` prints the table of docs/performance.md. Use a quiet machine."""

import os
import platform
import sys

from benchmarks.runner import run_all
from runtime.processes.children import ONE_THREAD


def main(names: list[str]) -> int:
    os.environ.update(ONE_THREAD)  # before numpy loads
    from benchmarks import (
        device_chaos,
        economic,
        estimation,
        fitting,
        guard,
        loops,
        numerics,
        release,
        sweeps,
    )
    from benchmarks.soak.trial import soak

    by_the_clock = (release.release, *loops.ALL, sweeps.sweep)
    # These count CPU time or events. The longest is first, so that it does not end up alone.
    counted = (
        guard.guard,
        *numerics.ALL,
        *economic.ALL,
        *estimation.ALL,
        *fitting.ALL,
        device_chaos.device_chaos,
        sweeps.sweep_memory,
    )
    usual = (*by_the_clock, *counted)
    every = {bench.__name__: bench for bench in (*usual, soak)}
    if unknown := set(names) - set(every):
        sys.exit(f"unknown: {', '.join(unknown)}; choose from {', '.join(every)}")
    chosen = [every[name] for name in names] or usual
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| work | fermloop | beside | result | target | |\n" + "|---" * 6 + "|", flush=True)
    addresses = {bench: f"{bench.__module__}:{bench.__name__}" for bench in chosen}
    failed = run_all(
        alone=[address for bench, address in addresses.items() if bench not in counted],
        together=[address for bench, address in addresses.items() if bench in counted],
    )
    if failed:
        print(f"failed: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
