"""The contract suites, for the bundled models and controllers and for your own.

Each check raises an AssertionError that lists every broken rule, and needs no test runner.
"""

from fermloop import _packages

_packages.refuse_impostors()

from fermloop.testing.controller import check_controller  # noqa: E402
from fermloop.testing.model import check_model  # noqa: E402

__all__ = ["check_controller", "check_model"]
