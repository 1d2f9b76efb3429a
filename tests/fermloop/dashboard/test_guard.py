"""The guard, in headless Chromium."""

import re

import pytest

from tests.fermloop.dashboard.browsing import CURVE, opened
from tests.processes import sets, until


@pytest.mark.long
def test_the_guard_is_seen_to_hold_an_input_and_is_released(browser, expect, start):
    changes = {"run.duration": 1000, "events": [], "supervisor.max_misses": 1000, "setpoints.S": 5}
    run = start("guarded-swap", "--dashboard", *sets(changes))
    run.wait_for(lambda status: status["guard"]["latched"], "the guard stepped in")
    with opened(browser, re.search(r"Dashboard: (\S+)", run.output)[1]) as page:
        expect(page.locator("#inputs .state.alarm")).to_have_text("in charge: guard")
        expect(page.locator("#alarms")).to_contain_text("the guard holds D = 0 until a swap")
        assert set(until(lambda: page.evaluate(CURVE, "guard's limit"))["y"]) - {None} == {3}
        run.request("set", values={"S": 1})
        reply = page.locator("#reply")

        def swap():
            # On a busy machine it may have just missed a deadline, and be refused for that.
            page.get_by_role("button", name="Swap in pi").click()
            expect(reply).not_to_contain_text("…")
            return "pi takes over D from guard" in reply.inner_text()

        until(swap, "the swap")
        expect(page.get_by_role("button", name="pi is in charge")).to_be_visible()
