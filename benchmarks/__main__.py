"""`python -m benchmarks [NAME]...` prints the table of docs/performance.md. Use a quiet machine."""

import os
import platform
import sys

from runtime.children import ONE_THREAD


def main(names: list[str]) -> None:
    os.environ.update(ONE_THREAD)  # before numpy loads
    from benchmarks import loops, numerics, sweeps

    every = {bench.__name__: bench for bench in (*loops.ALL, *numerics.ALL, sweeps.sweep)}
    if unknown := set(names) - set(every):
        sys.exit(f"unknown: {', '.join(unknown)}; choose from {', '.join(every)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| work | fermloop | beside | result | target | |\n" + "|---" * 6 + "|")
    for name in names or every:
        for row in every[name]():
            print(row, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
