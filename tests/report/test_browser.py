import json
from dataclasses import replace

import pytest

import ns3lora_alloc as lora

ODD_NAME = "<b>a&b</b> $x_$ 北"


@pytest.fixture(scope="module")
def study_report(study, tmp_path_factory):
    about = json.loads(json.dumps(study.about).replace('"min-sf"', json.dumps(ODD_NAME)))
    runs = study.runs.replace({"allocator": {"min-sf": ODD_NAME}})
    examples = {ODD_NAME: study.examples["min-sf"], "adr-chirpstack": study.examples["adr-chirpstack"]}
    path = tmp_path_factory.mktemp("report") / "report.html"
    lora.save_report(replace(study, about=about, runs=runs, examples=examples), path)
    return path


def show(browser, path, width):
    metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": width < 600}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    browser.get(path.as_uri())


def shown(browser, selector):
    script = "return [...document.querySelectorAll(arguments[0])].filter(each => each.checkVisibility())"
    return browser.execute_script(script, selector)


def texts(browser, selector):
    return [element.get_attribute("textContent") for element in shown(browser, selector)]


def check_whole(browser, width):
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    assert browser.execute_script("return [...document.images].every(image => image.naturalWidth > 0)")
    assert min(image.size["width"] for image in shown(browser, "img")) > 300
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.get_log("browser") == []


@pytest.mark.parametrize("width", [1360, 375])
def test_a_sweeps_report_fits_and_needs_nothing_else(browser, study_report, width):
    show(browser, study_report, width)
    check_whole(browser, width)
    sections = ["Failed runs", "Curves", "Ranking", "Delivery", "Convergence", "Energy", "Each allocator"]
    assert texts(browser, "h2") == texts(browser, "nav a") == [*sections, "Set-up"]
    assert "totals include the convergence" in texts(browser, ".footnote")[0]
    assert ODD_NAME in texts(browser, "#ranking td") and not shown(browser, "main b")


def test_choosing_a_point_or_an_allocator_shows_its_figures(browser, study_report, study):
    show(browser, study_report, 1360)
    for button, count in zip(shown(browser, "#ranking button"), (15, 30), strict=True):
        browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", button)
        button.click()
        runs = study.runs[
            (study.runs["devices.count"] == count) & (study.runs["allocator"] == "adr-chirpstack")
        ]
        (row,) = (row for row in texts(browser, "#ranking tbody tr") if "adr-chirpstack *" in row)
        assert f"{100 * runs['pdr'].mean():.1f} ±" in row
    shown(browser, "#each-allocator button")[-1].click()
    calls = texts(browser, "#each-allocator code")
    assert len(calls) == 6 and all("examples['adr-chirpstack']" in call for call in calls)
    assert shown(browser, "figure a")[0].get_attribute("href").startswith("data:image/svg+xml")


def test_run_writes_a_report_that_stays_light_with_100_000_devices(browser, cli, tmp_path):
    (tmp_path / "large.toml").write_text("duration_s = 120\n[devices]\ncount = 100_000\n")
    finished = cli("run", tmp_path / "large.toml", "--allocator", "min-sf", "--out", tmp_path / "out")
    report = tmp_path / "out" / "report.html"
    assert finished.out.endswith(f"{report}\n")
    assert report.stat().st_size < 4e6
    show(browser, report, 375)
    check_whole(browser, 375)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert f"{summary['pdr']:.1%}" in texts(browser, "h1")[0]
    assert "count = 100000" in texts(browser, "pre")[0]
    assert summary["versions"]["numpy"] in texts(browser, "#set-up dd")
