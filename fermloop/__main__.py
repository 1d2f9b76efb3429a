"""The `fermloop` command."""

import os

from fermloop import _packages


def main() -> None:
    _packages.pin()
    from runtime.children import ONE_THREAD

    os.environ.update(ONE_THREAD)  # before numpy loads
    from fermloop.cli import main

    main()


if __name__ == "__main__":
    main()
