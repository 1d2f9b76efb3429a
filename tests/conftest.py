import itertools
import os

import pytest
from hypothesis import settings

from runtime.children import ONE_THREAD

os.environ.update(ONE_THREAD)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def start(tmp_path):
    """Starts runs in the background, and ends whatever is left of them."""
    from tests.processes import LiveRun

    runs, numbers = [], itertools.count()

    def start(*arguments, **options):
        runs.append(LiveRun(tmp_path / f"run{next(numbers)}", *arguments, **options))
        return runs[-1]

    yield start
    for run in runs:
        run.close()
