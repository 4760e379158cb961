from dataclasses import replace

import pytest
from selenium.webdriver import Keys
from selenium.webdriver.support.wait import WebDriverWait

from tests.support.reports import planted_report, with_frame
from tfmttp_cli.report import write_report

REPORT = planted_report()
TROUBLED = with_frame(REPORT, 2, status="failed", reason="the frame is blank", quality=0.0)


class Page:
    def __init__(self, browser, path):
        self.browser, self.path = browser, path

    def open(self, report, width=1200):
        write_report(self.path, report)
        metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        self.browser.get(self.path.as_uri())

    def all(self, selector):
        return self.browser.find_elements("css selector", selector)

    def one(self, selector):
        (found,) = self.all(selector)
        return found

    def value(self, expression):
        return self.browser.execute_script(f"return {expression}")


@pytest.fixture
def page(browser, tmp_path):
    yield Page(browser, tmp_path / "report.html")
    assert browser.get_log("browser") == []


@pytest.mark.parametrize("width", [1200, 340])
def test_everything_shows_offline_and_fits_the_window(page, width):
    page.open(with_frame(TROUBLED, 0, label="long" * 60), width)
    for summary in page.all("summary"):
        summary.click()
    assert page.value("document.body.firstElementChild.id") == "verdict"
    assert page.value("[...document.images].map(image => image.naturalWidth)") == [226] * 6
    assert page.value("performance.getEntriesByType('resource').length") == 0
    assert page.value("document.documentElement.scrollWidth") <= width
    assert [chart.size["width"] > 150 for chart in page.all("svg, .bars")] == [True] * 6
    assert page.one(".bars").text.split() == ["41", "12", "3"]
    assert [value.text for value in page.all("dd")] == ["euclidean", "0.0004123", "0.03, 0.03, 0.03"]


def test_the_verdict_and_charts_mark_a_failed_frame(page):
    page.open(REPORT)
    assert page.one("#verdict.good h1").text == "All 6 frames aligned"
    assert not page.all("svg .flag")
    page.open(TROUBLED)
    assert page.one("#verdict.warn h1").text == "5 of 6 frames aligned"
    assert page.one("#verdict li").text == "f2.png failed: the frame is blank"
    assert len(page.all("svg .flag")) == 4
    page.open(replace(REPORT, converged=False))
    assert "did not converge" in page.one("#verdict.warn").text


def test_the_scrubber_moves_all_four_layers(page):
    page.open(TROUBLED)
    before = [image.get_attribute("src") for image in page.all("#layers img")]
    page.one("#scrubber").send_keys(Keys.RIGHT, Keys.RIGHT)
    after = [image.get_attribute("src") for image in page.all("#layers img")]
    assert len({*before, *after}) == 8
    assert page.one("#current.failed").text == "f2.png failed: the frame is blank"


def test_play_runs_through_the_frames_and_a_click_enlarges(page):
    page.open(REPORT)
    page.one("#play").click()
    WebDriverWait(page.browser, 30, 0.02).until(lambda _: page.one("#label").text != "f0.png")
    page.one("#play").click()
    assert page.one("#play").text == "Play"
    picture = page.all("#layers button")[1]
    small = picture.size["width"]
    picture.click()
    assert picture.size["width"] > 3 * small


def test_layers_that_the_run_lacks_are_left_out(page):
    previews = {index: replace(each, denoised=None, sparse=None) for index, each in REPORT.previews.items()}
    page.open(replace(REPORT, previews=previews))
    assert page.one("#layers").text.split() == ["input", "aligned"]


def test_a_run_with_nothing_to_show_says_so(page):
    frames = [replace(frame, status="skipped", reason="truncated") for frame in REPORT.frames]
    page.open(replace(REPORT, frames=frames, previews={}, history=[], multi_rank=[]))
    assert page.one("#verdict.bad h1").text == "0 of 6 frames aligned"
    assert not page.one("#viewer").is_displayed()


def test_file_names_stay_text(page):
    name = "</script><!--<img src=x onerror=console.error(1)> $style &amp; é"
    report = with_frame(REPORT, 0, label=name + "\u202e\x1b\udce9", status="failed", reason=name)
    page.open(replace(report, parameters={"reference": name}))
    assert page.one("#label").text == page.one("#verdict b").text == name + r"\u202e\x1b\udce9"
    assert page.one("dd").text == name
    assert len(page.all("img")) == 6
