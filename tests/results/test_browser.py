import io
import os
import shutil

import numpy as np
import pytest
from PIL import Image
from results.studies import AWKWARD

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium or not shutil.which("chromedriver"):
        pytest.skip("needs chromium and chromedriver on PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*FLAGS.split(), *["--no-sandbox"] * root]:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.fixture(scope="module")
def address(square, tmp_path_factory):
    square.save_report(path := tmp_path_factory.mktemp("page") / "report.html")
    return path.as_uri()


@pytest.fixture
def page(browser, address, request):
    width = getattr(request, "param", 1200)
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": width < 500}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get(address)
    yield browser
    # A failed script, a blocked one and a request for another file would each be logged.
    assert browser.get_log("browser") == []


def find(page, selector):
    return page.find_elements("css selector", selector)


def darkness(page):
    """How dark each map is on the screen."""
    page.execute_async_script(
        "Promise.all([...document.querySelectorAll('image')].map(i => i.decode()))"
        ".then(arguments[0])"
    )
    pictures = (Image.open(io.BytesIO(svg.screenshot_as_png)) for svg in find(page, ".maps svg"))
    return [255 - np.mean(picture.convert("L")) for picture in pictures]


def test_the_slider_moves_both_maps(page, square):
    from selenium.webdriver import Keys

    (slider,) = find(page, "#time")
    slider.send_keys(Keys.HOME)
    start = darkness(page)
    assert start[0] == pytest.approx(start[1], abs=2)
    slider.send_keys(Keys.RIGHT * 2)
    assert [label.text for label in find(page, ".moment")] == ["t = 8"] * 2
    totals = [float(label.text.replace(",", "")) for label in find(page, ".total")]
    cases = (square.baseline, square.controlled)
    assert totals == pytest.approx([case.totals("I")[8] for case in cases], rel=5e-3)
    baseline, plan = darkness(page)
    assert baseline > plan + 10 and plan > start[1] + 2


def test_the_menu_changes_the_field_and_its_scale(page):
    find(page, "#time")[0].send_keys("\ue011")  # Home
    find(page, "#layer option")[1].click()
    (scale,) = [scale for scale in find(page, ".scale") if scale.is_displayed()]
    assert scale.text.startswith("control u")
    baseline, plan = darkness(page)
    assert plan > baseline + 30


def test_play_runs_to_the_end(page):
    from selenium.webdriver.support.wait import WebDriverWait

    (button,) = find(page, "#play")
    button.click()
    WebDriverWait(page, 60).until(lambda _: find(page, ".moment")[0].text == "t = 16")
    assert button.text == "Play"


def test_awkward_names_stay_text(page, square):
    assert page.title == find(page, "h1")[0].text == square.study.title
    for selector in ("#regions tbody th", ".multiples figcaption", ".maps title"):
        assert {item.get_attribute("textContent") for item in find(page, selector)} == set(AWKWARD)
    assert len(find(page, "script")) == 2 and not find(page, "[onerror]")


@pytest.mark.parametrize("page", [360, 1200], indirect=True)
def test_everything_is_drawn_and_fits_the_screen(page, request):
    page.execute_script("document.querySelectorAll('details').forEach(part => part.open = true)")
    width = request.node.callspec.params["page"]
    assert page.execute_script("return document.documentElement.scrollWidth") <= width
    assert all(image.get_property("naturalWidth") > 0 for image in find(page, "img"))
    left, right = (svg.rect for svg in find(page, ".maps svg"))
    assert left["y"] == right["y"] and left["x"] + left["width"] <= right["x"]
    above, below = (part.rect for part in find(page, "mfrac")[0].find_elements("xpath", "*"))
    assert above["y"] + above["height"] <= below["y"]
