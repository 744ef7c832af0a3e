import shutil

import pytest

QUIET_CHROMIUM = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# Keeps each chart where a test can ask what it has drawn.
KEEP_PLOTS = """
let wrapped;
Object.defineProperty(window, "uPlot", {
  get: () => wrapped,
  set: (original) => wrapped = new Proxy(original, {
    construct: (kind, parts) => parts[2].parentElement.plot = new kind(...parts),
  }),
});
"""


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=QUIET_CHROMIUM)
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    """An error in the page's scripts fails the test."""
    page, errors = browser.new_page(), []
    page.set_default_timeout(60_000)
    page.on("pageerror", errors.append)
    page.add_init_script(KEEP_PLOTS)
    yield page
    page.close()
    assert not errors
