"""Loads `file.py:Name` from a snapshot, so that restarts and replays run the recorded code.

A snapshot maps absolute paths to their text. A file that it lacks is read from disk and added.
"""

from __future__ import annotations

import hashlib
import linecache
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType

from fermloop.text_files import read_text

MAX_CODE_BYTES = 2**20


class _Folder(MetaPathFinder, Loader):
    """Lets a user's file import those beside it. It is asked last, so it shadows nothing."""

    def __init__(self, folder: Path, snapshot: dict[str, str]) -> None:
        self.folder, self.snapshot = folder, snapshot

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        stem = self.folder.joinpath(*name.split("."))
        for file in (stem / "__init__.py", stem.with_suffix(".py")):
            if str(file) in self.snapshot or file.is_file():
                return self.spec(name, file)
        return None

    def spec(self, name: str, file: Path) -> ModuleSpec:
        return ModuleSpec(name, self, origin=str(file), is_package=file.name == "__init__.py")

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__
        file = module.__file__ = str(module.__spec__.origin)
        if file not in self.snapshot:
            self.snapshot[file] = read_text(Path(file), MAX_CODE_BYTES, legacy="cp1252")
        source = self.snapshot[file]
        linecache.cache[file] = (len(source), None, source.splitlines(keepends=True), file)
        exec(compile(source, file, "exec", dont_inherit=True), vars(module))


def load_module(file: Path, snapshot: dict[str, str]) -> ModuleType:
    """Raises whatever the user's code raises."""
    folder = _Folder(file.parent, snapshot)
    for name, module in list(sys.modules.items()):
        # Another version of the same neighbours may have been loaded before.
        if isinstance(module, ModuleType) and isinstance(vars(module).get("__loader__"), _Folder):
            del sys.modules[name]
    sys.meta_path[:] = [*(f for f in sys.meta_path if not isinstance(f, _Folder)), folder]
    name = f"fermloop_user_{hashlib.sha256(str(file).encode()).hexdigest()[:12]}"
    module = sys.modules[name] = module_from_spec(folder.spec(name, file))
    folder.exec_module(module)
    return module
