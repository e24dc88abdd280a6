"""report.html in a real browser, at a desktop's width and a phone's."""

import os
import re
import shutil
import warnings

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import bilby_nullstream as bn
from bilby_nullstream.cli.main import main
from bilby_nullstream.physics.antenna import random_directions
from bilby_nullstream.report.sky_views import pointing_data
from bilby_nullstream.sky import pixels

SCRIPT = "</script><script>window.ran = 1</script><img src=x onerror='window.ran = 1'>"
QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
QUIET += ["--disable-background-networking", "--disable-component-update"]
READOUT = r".*RA (\S+)°, Dec (\S+)°: credible level \D*(\d+)%\nNearest listed galaxy: (.*), "
SOURCE = bn.Source(np.radians(100), np.radians(30), 2e-8, pulsar_term=False)


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium")):
        pytest.skip("there is no chromium on PATH")
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0  # it refuses its sandbox to root
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=chromium, args=QUIET, chromium_sandbox=not is_root
        )


@pytest.fixture(scope="module")
def ranked(tmp_path_factory):
    """Hosts, whose page has a map and a table, with a script for a galaxy's name and for a note."""
    array = bn.inject(bn.simulate_array(12, toas=50), SOURCE, snr=25)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bn.ResultWarning)
        skymap = bn.localise(
            bn.PulsarArray(array.pulsars, warnings=(SCRIPT,)), SOURCE.frequency, model="paper"
        )
        ra, dec = np.array(skymap.peak)[:, None] + np.radians([[0, -95, 8, 80], [0, -40, 3, -9]])
        names = [SCRIPT, "NGC 10", "NGC 9", "W" * 200]
        result = bn.hosts(skymap, bn.Catalogue(ra, dec, names, notes=(SCRIPT,)))
    folder = tmp_path_factory.mktemp("hosts")
    result.save(folder, command_line=SCRIPT + "x" * 300, report=True)
    return result, folder / "report.html"


def pointed_at(page, index, across, up, by_touch):
    """The readout, at these fractions of a picture of the map."""
    picture = page.locator(".map img").nth(index)
    size = picture.bounding_box()
    place = {"x": across * size["width"], "y": (1 - up) * size["height"]}
    (picture.tap if by_touch else picture.hover)(position=place)
    return read_out(page)


def read_out(page):
    *numbers, name = re.match(READOUT, page.text_content("output")).groups()
    return *map(float, numbers), name


@pytest.mark.parametrize("width", [1280, 360], ids=["desktop", "phone"])
def test_the_page_works_in_a_browser(browser, ranked, width):
    (result, path), faults, requests = ranked, [], []
    is_phone = width < 500
    page = browser.new_page(viewport={"width": width, "height": 800}, has_touch=is_phone)
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: faults.append(error))
    # Whatever the page's own policy blocks is logged here.
    page.on("console", lambda message: faults.append(message.text))
    page.goto(path.as_uri())

    assert page.evaluate("[...document.images].map(one => one.naturalWidth > 0)") == [True] * 3
    assert page.text_content("#answer").strip().startswith("The probability that the host")
    assert SCRIPT in page.text_content("#doubts")

    views, readout = (page.locator(one).bounding_box() for one in (".views", ".readout"))
    assert readout["y"] >= views["y"] + views["height"] - 1
    ranking = page.locator("table").first

    def column(place):
        return ranking.locator(f"tbody td:nth-child({place})").all_text_contents()

    assert column(1)[0] == SCRIPT
    page.get_by_role("button", name="RA (deg)").click()
    assert list(map(float, column(3))) == pytest.approx(sorted(result.table["ra"]), abs=1e-3)
    page.get_by_role("button", name="RA (deg)").click()
    assert column(1)[-1] == "NGC 10"
    ranking.get_by_role("button", name="galaxy").click()
    assert column(1)[1:3] == ["NGC 9", "NGC 10"]

    # The picture's reddest pixel is where the readout finds the map's peak.
    for index in (0, 1):
        reddest = page.locator(".map img").nth(index).evaluate(_REDDEST)
        ra, dec, level, name = pointed_at(page, index, *reddest, is_phone)
        assert (ra, dec) == pytest.approx(np.degrees(result.skymap.peak), abs=1.5)
        assert level < 20 and name == SCRIPT
    for across, up in [(0.5, 0.5), (0.7, 0.62), (0.66, 0.45), (0.3, 0.9)]:
        ra, dec, level, _ = pointed_at(page, 1, across, up, is_phone)
        exact = result.skymap.crossmatch(*np.radians([ra, dec])).searched_probability
        assert level == np.clip(round(100 * exact), 1, 99)
    assert pointed_at(page, 0, 0.9, 0.5, is_phone)[2:] == (99, "NGC 10")
    readout = page.locator(".readout").bounding_box()
    assert readout["y"] >= 0 and readout["y"] + readout["height"] <= 800

    # The keys move the cursor west and north from where it was, and pin it until Escape.
    page.keyboard.press("Escape")
    before = pointed_at(page, 1, 0.6, 0.55, is_phone)
    page.locator(".view").nth(1).focus()
    for key in ("Shift+ArrowRight", "Shift+ArrowUp"):
        page.keyboard.press(key)
    moved = read_out(page)
    assert moved[0] < before[0] and moved[1] > before[1]
    assert pointed_at(page, 0, 0.5, 0.5, False) == moved
    page.keyboard.press("Escape")
    assert pointed_at(page, 0, 0.6, 0.5, False) != moved

    # What does not fit scrolls, and says so. A galaxy's probability is beside its name.
    is_hinted = [hint.is_visible() for hint in page.locator(".hint").all()]
    assert is_hinted == [is_phone, is_phone, True]  # the figure, the ranking and what to observe
    figure = page.locator(".scrolls img").bounding_box()
    assert figure["width"] >= 72 * result.figures()["hosts"].get_figwidth()
    probability = page.locator("tbody td:nth-child(2)").first.bounding_box()
    assert probability["x"] + probability["width"] <= width
    assert all(SCRIPT in text for text in page.locator("figcaption").all_text_contents()[::2])

    for media in ("screen", "print"):
        page.emulate_media(media=media)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("th button:visible").count() == 0 < page.locator("th span:visible").count()
    assert page.evaluate("window.ran") is None
    assert [url for url in requests if not url.startswith("data:")] == [path.as_uri()]
    assert not faults
    page.close()


def test_the_script_finds_the_level_of_the_maps_own_pixel(browser, ranked):
    """All over the sky, in pixels of two sizes that each have a level of their own."""
    rng = np.random.default_rng(0)
    coarse = pixels.whole_sky(3)
    uniq = rng.permutation(np.append(coarse[::2], pixels.children(coarse[1::2])))
    skymap, page = bn.SkyMap(uniq, rng.random(len(uniq))), browser.new_page()
    ra, dec = np.append(random_directions(3000, rng), [[1.0, 4.0], [1.5707, -1.5707]], axis=1)
    page.goto(ranked[1].as_uri())
    found = page.evaluate(
        "([levels, all]) => { const at = credibleLevels(levels); return all.map(p => at(...p)) }",
        [pointing_data(skymap, [], None)["levels"], np.transpose([ra, dec]).tolist()],
    )
    words = {0: "under 1%", 100: "over 99%"}
    exact = np.rint(100 * skymap.crossmatch(ra, dec).searched_probability).astype(int)
    assert found == [words.get(level, f"{level}%") for level in exact]
    page.close()


_REDDEST = """image => {
    const [width, height] = [image.naturalWidth, image.naturalHeight];
    const canvas = new OffscreenCanvas(width, height).getContext("2d");
    canvas.drawImage(image, 0, 0);
    const rgb = canvas.getImageData(0, 0, width, height).data;
    let [x, y, count] = [0, 0, 0];
    for (let i = 0; i < width * height; i++) {
        if (rgb[4 * i] > 100 && rgb[4 * i] < 180 && rgb[4 * i + 1] < 10) {
            [x, y, count] = [x + (i % width) + 0.5, y + Math.floor(i / width) + 0.5, count + 1];
        }
    }
    return [x / count / width, 1 - y / count / height];
}"""


def test_a_new_map_removes_our_old_page_but_never_a_users(tmp_path, ranked):
    folder, page = tmp_path / "out", tmp_path / "out" / "report.html"
    bn.write_array(bn.simulate_array(4, toas=30), tmp_path / "data")
    assert main(["inspect", str(tmp_path / "data"), "--report", "--outdir", str(folder)]) == 0
    assert page.read_text("utf-8").count("data:image/png") == 2
    ranked[0].skymap.save(folder)
    assert not page.exists()
    page.write_text("<p>mine</p>")
    ranked[0].skymap.save(folder)
    assert page.exists()
