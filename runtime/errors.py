"""An exception in one line, which points at the user's code and not at ours."""

from __future__ import annotations

import os
import sysconfig
import traceback
from pathlib import Path

from runtime.contracts import PlantError, SettingError, StepFailed

_ROOT = Path(__file__).resolve().parent.parent
_NOT_USER_CODE = (
    "<frozen",
    *(
        str(_ROOT / package) + os.sep
        for package in ("fermloop", "controllers", "plant_sim", "runtime")
    ),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
)


def describe(error: BaseException) -> str:
    if isinstance(error, StepFailed | PlantError | SettingError):
        return str(error) or type(error).__name__
    if isinstance(error, SyntaxError):
        return f"SyntaxError: {error.msg} ({error.filename}, line {error.lineno})"
    summary = f"{type(error).__name__}: {error}".removesuffix(": ")
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if not frame.filename.startswith(_NOT_USER_CODE):
            return f"{summary} ({frame.filename}, line {frame.lineno}: {frame.line})"
    return summary
