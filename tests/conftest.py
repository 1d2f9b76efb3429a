import itertools
import os

import pytest
from hypothesis import settings

from runtime.children import ONE_THREAD

os.environ.update(ONE_THREAD)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI installs everything, so there a skipped test is a failed one."""
    report = yield
    if report.skipped and os.environ.get("FERMLOOP_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"must not skip: {report.longrepr}"
    return report


@pytest.fixture
def start(tmp_path):
    """Starts runs in the background, and ends whatever is left of them."""
    from tests.processes import LiveRun

    runs, numbers = [], itertools.count()

    def start(*arguments, folder=None, **options):
        runs.append(LiveRun(folder or tmp_path / f"run{next(numbers)}", *arguments, **options))
        return runs[-1]

    yield start
    for run in runs:
        run.close()
