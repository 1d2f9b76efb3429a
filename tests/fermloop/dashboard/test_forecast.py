"""The dashboard's forecast, in headless Chromium and by plain requests."""

import json
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

import fermloop
from fermloop.dashboard.forecasts import Forecasts
from tests import scenarios
from tests.fermloop.dashboard.browsing import opened, served
from tests.processes import until

RECKLESS = """
[controllers.flood]
type = "constant"
values = { D = 0.4 }

[alarms]
S = { max = 3 }

[estimator]

[plant.uncertain]
mu_max = "30%"

[sensors]
S = { noise = 0.05 }
X = { noise = 0.2 }
P = { noise = 0.05 }
"""
NAMES = """() => document.querySelector("#forecast .plot").data.map(t => [t.name, "fill" in t])"""


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"for": "1", "swap": "pi", "settings": ["type=mine.py:Mine"]}, "only a number"),
        ({"for": "1", "settings": ["controllers.pi={type='mine.py:Mine'}"]}, "only a number"),
        ({"for": "1", "settings": ["S"]}, "write KEY=VALUE"),
        ({"for": "1", "settings": "S=2"}, "a list of KEY=VALUE"),
        ({}, "are texts"),
    ],
)
def test_a_browser_cannot_name_code_or_send_nonsense(tmp_path, asked, words):
    answer = Forecasts().make(tmp_path, asked)
    assert not answer["ok"]
    assert words in answer["message"]


@pytest.mark.long
def test_the_page_draws_both_cases_and_names_the_limit(browser, expect, tmp_path):
    file = scenarios.write(tmp_path, RECKLESS + scenarios.PATIENT)
    fermloop.run(file, overrides={"run.duration": 0.3}, out=tmp_path / "run")
    with served(tmp_path / "run") as (server, url), opened(browser, url) as page:
        address = urlsplit(url)
        token = {"Authorization": f"Bearer {address.query.removeprefix('token=')}"}
        for headers, status in [({}, 401), (token | {"Origin": "http://elsewhere.example"}, 403)]:
            connection = HTTPConnection(address.netloc)
            connection.request("POST", "/api/forecast", json.dumps({"for": "1"}), headers)
            assert connection.getresponse().status == status
            connection.close()

        card, verdicts = page.locator("#forecast"), page.locator("#verdicts")
        card.get_by_label("How far ahead").fill("1000")
        card.get_by_role("button", name="Forecast").click()
        until(lambda: server.children())
        card.get_by_role("button", name="Cancel").click()
        expect(verdicts).to_have_text("No forecast: it was cancelled")

        card.get_by_label("How far ahead").fill("2 h")
        card.get_by_label("Candidate to forecast").select_option("flood")
        card.get_by_role("button", name="Forecast").click()
        page.wait_for_selector("#forecast .plot[data-drawn]", timeout=240_000)
        page.screenshot(path=tmp_path / "forecast.png")
        assert verdicts.locator("h3, p").all_inner_texts()[:4] == [
            "Present: as it is",
            "No limit is met by 2.3 h.",
            "Candidate: swap flood",
            "A LIMIT WOULD BE MET by 2.3 h.",
        ]
        expect(verdicts.locator(".warning")).to_contain_text("alarm: S is above 3 (expected at")
        drawn = page.evaluate(NAMES)
        for name in ("present", "candidate"):
            assert [name, False] in drawn
            assert [name, True] in drawn
        card.get_by_role("button", name="Close").click()
        expect(card.locator(".plot")).to_have_count(0)
        expect(card.get_by_label("How far ahead")).to_be_visible()
