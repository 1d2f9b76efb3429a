"""Reads a written page, with or without a browser."""

import json
import re
import shutil
from contextlib import contextmanager
from html import unescape

import pytest

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--disable-gpu",
    "--no-first-run",
]


@contextmanager
def chromium():
    """Keep it within a module: while Playwright is open, its event loop blocks async tests."""
    found = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if found is None:
        pytest.skip("Chromium is not on PATH: install it, as with `apt-get install chromium`")
    api = pytest.importorskip("playwright.sync_api", reason="needs `pip install playwright`")
    api.expect.set_options(timeout=60_000)
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=found, args=QUIET)


def figures(file):
    data = re.search(r'<script id="data"[^>]*>(.*?)</script>', file.read_text("utf-8"))
    return json.loads(data[1])["figures"]


def markup(file):
    """The page without its styles and scripts."""
    return file.read_text("utf-8").partition("<body>")[2].partition("<script")[0]


def table(file, title):
    """Its rows, headers first."""
    found = markup(file).partition(f"<h2>{title}</h2>")[2].partition("</table>")[0]
    rows = re.findall(r"<tr>(.*?)</tr>", found, re.S)
    return [[unescape(c) for c in re.findall(r"<t[dh][^>]*>(.*?)</t", row, re.S)] for row in rows]


def panels(figure):
    """A stack's traces, by the title of their panel and then by name."""
    titles = [re.match("<b>(.*?)</b>", a["text"])[1] for a in figure["layout"]["annotations"]]
    found = {title: {} for title in titles}
    for trace in figure["data"]:
        found[titles[int(trace["yaxis"][1:] or 1) - 1]].setdefault(trace["name"], trace)
    return found
