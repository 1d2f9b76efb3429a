"""The `fermloop` command."""

import gc
import os

from fermloop import _packages


def main() -> None:
    gc.set_threshold(100_000)  # imports make no garbage, yet would set off many collections
    _packages.pin()
    from runtime.processes.children import ONE_THREAD

    os.environ.update(ONE_THREAD)  # before numpy loads
    # Or each process of a run would search all installed packages for them as it starts.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    from fermloop.cli import main

    main()


if __name__ == "__main__":
    main()
