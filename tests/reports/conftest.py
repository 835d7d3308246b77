import os
import shutil

import pytest
from playwright.sync_api import sync_playwright

from hippo_bids.cli.parser import parse_settings
from hippo_bids.workflows.run import run_participants


@pytest.fixture(scope="module")
def browser():
    """Debian's Chromium. Without it these tests skip, but not in CI."""
    if not (path := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=["--enable-unsafe-swiftshader"])


class Visitor:
    """Opens pages in one profile, and notes all that they ask for and all that goes wrong."""

    def __init__(self, browser):
        self.context = browser.new_context(viewport={"width": 1366, "height": 768}, offline=True)
        self.context.set_default_timeout(60_000)
        self.requests, self.errors = [], []
        self.context.on("request", lambda request: self.requests.append(request.url))
        self.context.on("weberror", lambda error: self.errors.append(str(error.error)))
        self.context.on("console", lambda m: m.type == "error" and self.errors.append(m.text))

    def open(self, path):
        page = self.context.new_page()
        page.goto(path.as_uri())
        return page

    @property
    def faults(self):
        local = ("file:", "data:", "blob:")
        return self.errors + [url for url in self.requests if not url.startswith(local)]


@pytest.fixture
def visitor(browser):
    """Every test that opens a page also fails on a console error or a network request."""
    visitor = Visitor(browser)
    yield visitor
    visitor.context.close()
    assert visitor.faults == []


@pytest.fixture(scope="session")
def rebuild():
    def run(out):
        arguments = [str(out.parent / "bids"), str(out), "participant", "--reports-only"]
        assert run_participants(parse_settings(arguments))

    return run
