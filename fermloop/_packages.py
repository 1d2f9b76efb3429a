"""Our sibling packages have common names. These keep a user's `controllers.py` apart from them."""

import os
import sys
from importlib.machinery import PathFinder
from importlib.util import find_spec, module_from_spec

ROOT = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
SIBLINGS = ("runtime", "plant_sim", "controllers")


def pin() -> None:
    """In a process of our own: import ours, whatever comes first on the path."""
    for name in SIBLINGS:
        spec = PathFinder.find_spec(name, [ROOT])
        if name not in sys.modules and spec and spec.loader:
            sys.modules[name] = module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])


def refuse_impostors() -> None:
    """In a user's process: taking the name would break their imports, so say what is wrong."""
    for name in SIBLINGS:
        spec = find_spec(name)
        found = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
        if found and os.path.realpath(found) != os.path.join(ROOT, name, "__init__.py"):
            raise ImportError(f"{found} shadows fermloop's own package {name!r}; rename it")
