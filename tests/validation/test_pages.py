"""Every page in a real browser, on a laptop and on paper."""

import shutil

import pytest

from mathieu_bridge import load_design, read_lattice, rings, validation
from support import LATTICES, SLS2, steerable

LAPTOP = {"width": 1366, "height": 768}
A4_WITHIN_MARGINS = {"width": 688, "height": 1017}
TOO_WIDE = """() => [...document.querySelectorAll('table, img, p, pre')]
    .filter(e => e.getBoundingClientRect().right > innerWidth + 1).map(e => e.outerHTML.slice(0, 200))"""


def written_pages(folder):
    host = read_lattice(LATTICES / "host.opa")
    done = rings.upgrade(host, harmonics=4, gaps=0, aperture_share=0)
    study = validation.study_errors(steerable(), folder / "study", seeds=2, turns=20, workers=1)
    found = rings.compare_rings([host, done, steerable()], current=0.3, studies=[study.page.parent])
    return [
        validation.run(load_design(SLS2), folder, ["madx"], tracking=False).page,
        validation.run(load_design(LATTICES / "magnets-288m.toml"), folder, ["madx"], tracking=False).page,
        validation.write_upgrade(done, folder, []).page,
        study.page,
        validation.write_sheets(rings.magnet_sheets(done), folder / "sheets"),
        validation.write_comparison(found, folder / "rings.html"),
    ]


def check_page(tab, path):
    tab.emulate_media(media="screen")
    tab.set_viewport_size(LAPTOP)
    tab.goto(path.as_uri())
    assert tab.locator("header + .opening").count() == 1, path.name
    assert 5 <= tab.locator(".opening dd, .opening tbody tr").count() <= 8, path.name
    picture = tab.locator(".opening img").bounding_box()
    assert picture["height"] > 250, path.name
    assert picture["y"] + picture["height"] < LAPTOP["height"], path.name
    assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)"), path.name
    for plan in tab.get_by_alt_text("The floor plan").all():
        assert plan.bounding_box()["height"] < LAPTOP["height"] / 2
    assert tab.evaluate(TOO_WIDE) == [], path.name

    tab.emulate_media(media="print")
    tab.set_viewport_size(A4_WITHIN_MARGINS)
    assert tab.evaluate(TOO_WIDE) == [], path.name
    hidden = "[...document.querySelectorAll('div')].filter(e => e.scrollHeight > e.clientHeight + 1).length"
    assert tab.evaluate(hidden) == 0, path.name


@pytest.mark.long
def test_each_page_opens_with_its_verdict_and_prints_whole(tmp_path):
    from playwright.sync_api import sync_playwright

    browser_path = shutil.which("chromium")
    if not browser_path:
        pytest.skip("chromium is not on PATH")
    pages = written_pages(tmp_path)
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=browser_path).new_page()
        for path in pages:
            check_page(tab, path)
