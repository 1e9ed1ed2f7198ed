"""Pages in headless Chromium, with no network. Any complaint of the browser fails the test."""

import shutil

import pytest

import gridward
from tests.report.samples import CASE, NAMES, STUDIES, UNSOLVED, sample

pytestmark = pytest.mark.slow

# The share of a canvas that is painted, and the pixels in the colour of an overload.
PIXELS = """canvas => {
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const data = copy.getImageData(0, 0, canvas.width, canvas.height).data;
    let painted = 0, red = 0;
    for (let i = 0; i < data.length; i += 4) {
        painted += data[i + 3] > 0;
        red += data[i] == 0xc4 && data[i + 1] == 0x12 && data[i + 3] == 255;
    }
    return {painted: 4 * painted / data.length, red};
}"""
# By title: each tooltip of a canvas, and where it appears.
TIPS = """(canvas, height) => {
    const box = canvas.getBoundingClientRect(), found = {};
    for (let x = 0; x < box.width; x += 10) for (let y = 0; y < height; y += 10) {
        const at = {clientX: box.x + x, clientY: box.y + y};
        canvas.dispatchEvent(new PointerEvent("pointermove", at));
        if (!tip.hidden) found[tip.firstChild.textContent] = {x, y, text: tip.textContent};
    }
    return found;
}"""
SETTLED = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("no chromium on PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, timeout=0)
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    page, complaints = browser.new_page(offline=True), []
    page.set_default_timeout(300_000)
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda what: complaints.append(str(what)))
    page.on("request", lambda r: r.url.startswith("file:") or complaints.append(r.url))
    yield page
    page.close()
    assert not complaints


@pytest.fixture
def opened(page, tmp_path):
    def open_page(name):
        page.goto(gridward.report(sample(name), tmp_path).as_uri())
        page.wait_for_selector("body[data-ready]")
        return page

    return open_page


def column(page, part, i=0):
    return page.locator(f"#{part} tbody td:nth-child({i + 1})").all_text_contents()


def press(page, part, name):
    page.locator(f"#{part}").get_by_role("button", name=name).first.dispatch_event("click")
    page.evaluate(SETTLED)


def test_every_view_of_every_page_is_drawn_and_fits_wide_and_narrow(opened):
    for name in STUDIES + UNSOLVED:
        page = opened(name)
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            for tab in page.locator(".tabs button").all() if width == 360 else ():
                tab.dispatch_event("click")
                assert page.evaluate("document.documentElement.scrollWidth") <= width, name
            page.evaluate(SETTLED)
            assert page.evaluate("document.documentElement.scrollWidth") <= width, name
            canvases = page.locator("canvas:visible").all()
            assert canvases or name in UNSOLVED, name
            for canvas in canvases:
                assert canvas.evaluate(PIXELS)["painted"] > 0.003, name
        assert page.locator("img, main script").count() == 0
        assert not {"NaN", "undefined", "null", "nan"} & set(page.inner_text("main").split()), name


def test_the_map_shows_each_bus_at_its_place_with_its_figures(opened):
    page, result = opened("opf"), sample("opf")
    assert page.title().startswith(CASE)
    canvas = page.locator("#map canvas")
    tips = canvas.evaluate(TIPS, 540)
    first, second, east = (tips[f"Bus {name}"] for name in (f"1 {NAMES[0]}", "2 </script>", "8"))
    assert first["x"] < east["x"]
    assert first["y"] < second["y"]
    assert f"{result.buses.loc[8, 'price']:.2f} $/MWh" in east["text"]
    loading = result.branches.loc[(3, 6, "1"), "loading_percent"]
    assert f"{loading:.1f} %" in tips["Branch 3-6 circuit 1"]["text"]
    press(page, "map", "Zoom in")
    assert "Bus 8" not in canvas.evaluate(TIPS, 540)
    canvas.hover()
    page.mouse.down()
    page.mouse.move(150, 400)
    page.mouse.up()
    page.evaluate(SETTLED)
    assert "Bus 8" in canvas.evaluate(TIPS, 540)


def test_an_outage_overloads_the_plain_opf_and_not_the_secure_dispatch(opened):
    page = opened("scopf")
    assert page.inner_text(".story") == f"{NAMES[0]}: every limit holds."
    plain, secure = (canvas.evaluate(PIXELS) for canvas in page.locator("#outage canvas").all())
    assert plain["red"] > 100
    assert secure["red"] == 0
    page.locator("#contingencies tr", has_text="=1+1").click()
    assert page.inner_text(".story").startswith("=1+1:")
    page.get_by_label("Contingency").select_option(label="</script>")
    assert page.inner_text(".story").startswith("</script>:")


def test_a_table_sorts_searches_and_turns_its_pages(opened):
    page, buses = opened("opf"), sample("opf").buses
    press(page, "tables", "Buses")
    press(page, "tables", "Price")
    by_price = buses["price"].sort_values(ascending=False).index.astype(str).tolist()
    assert column(page, "tables") == by_price[:12]
    press(page, "tables", "Next page")
    assert column(page, "tables") == by_price[12:]
    press(page, "tables", "Price")
    assert column(page, "tables")[0] == by_price[-1]
    page.get_by_label("Search").fill("SCRIPT>")
    assert sorted(column(page, "tables", 1)) == sorted(NAMES[:2])


def test_charts_over_periods_zoom_together(opened):
    page = opened("mpopf")
    prices, dispatch = page.locator("#prices canvas"), page.locator("#dispatch canvas")
    tips = prices.evaluate(TIPS, 1)
    assert len(tips) == 5
    price = sample("mpopf").by_period.loc[4, "price"]
    assert f"{price:.2f}".rstrip("0") in tips["Period 4, 2026-06-01 03:00:00"]["text"]
    dispatch.hover(position={"x": 100, "y": 100})
    page.mouse.down()
    dispatch.hover(position={"x": 400, "y": 100})
    page.mouse.up()
    page.evaluate(SETTLED)
    assert len(prices.evaluate(TIPS, 1)) == 2


def test_a_notebook_shows_a_plot_in_a_frame_and_keeps_its_own_style(page):
    result = sample("scopf")
    page.set_content(f"<h1>Mine</h1>{result._repr_html_()}{result.plot()._repr_html_()}")
    frame = page.frame_locator("iframe")
    frame.locator("body[data-ready]").wait_for()
    assert frame.locator("canvas").last.evaluate(PIXELS)["painted"] > 0.003
    assert frame.locator("section").evaluate("part => part.scrollHeight <= innerHeight")
    sizes = page.locator("h1").evaluate_all("all => all.map(h => getComputedStyle(h).fontSize)")
    assert sizes[0] == "32px" != sizes[1]
