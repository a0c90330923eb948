"""The dashboard in headless Chromium."""

import re
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.servers import eventually

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
MARKUP = '<img src=x onerror="document.title=1"><script>document.title=2</script>'


@pytest.fixture(scope="module")
def browser(program):
    path = program("chromium", "chromium")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        # `make sanitize` preloads ASan, under which Chromium does not start.
        yield playwright.chromium.launch(executable_path=path, args=QUIET, env={})


@pytest.fixture
def visit(browser):
    """Opens a server's page, and checks afterwards that it neither failed nor asked elsewhere."""
    faults = []
    with ExitStack() as cleanup:

        def open_page(server, **options):
            origin = f"http://127.0.0.1:{server.ports['http']}/"
            page = cleanup.enter_context(browser.new_context(**options)).new_page()
            page.on("pageerror", lambda error: faults.append(error))
            page.on("request", lambda sent: sent.url.startswith(origin) or faults.append(sent.url))
            page.goto(origin)
            return page

        yield open_page
    assert faults == []


def loop_over_150_keys(redis):
    commands = [words for n in range(150) for words in [("GET", n), ("SET", n, "v")]]
    for _ in range(10):
        redis.pipeline([*[("INCR", "favourite")] * 100, *commands])
        redis("HOTKEYS")


def test_it_shows_the_curve_the_policies_and_the_hot_keys(serve, visit):
    server = serve("--max-entries", 100)
    page = visit(server)
    expect(page.locator("#summary")).to_contain_text("Too little data")
    loop_over_150_keys(server.redis())
    expect(page.locator("#summary")).to_contain_text(
        "Twice the memory would raise hits from 0% to 90%"
    )
    expect(page.locator("#curve circle")).to_have_count(7)
    expect(page.locator("#policies tr")).to_contain_text(["lru (in use)", "fifo", "lfu", "tinylfu"])
    expect(page.locator("#hot-keys tr").first).to_contain_text("favourite")
    expect(page.locator("#facts")).to_contain_text("lru · 100 keys")
    expect(page.locator("#memory")).to_contain_text("of 128 MiB")


def test_the_figures_are_live_and_an_outage_shows(serve, visit):
    server = serve()
    page, redis = visit(server), server.redis()
    redis("SET", "k", "v")

    def shows_traffic():
        redis.pipeline([("GET", "k")] * 50)
        figures = " ".join(page.locator(".tile output").all_text_contents())
        return re.fullmatch(r"100.0% [1-9][\d.]*K?/s [\d.]+ [nµm]s [\d.]+ [KM]iB", figures)

    eventually(shows_traffic)
    server.kill()
    expect(page.get_by_role("alert")).to_contain_text("The server does not answer")


def test_the_browser_finds_shows_and_deletes_a_key_whose_markup_stays_text(server, redis, visit):
    redis.pipeline(
        [("SET", f"k{n}", "v") for n in range(300)] + [("SET", MARKUP, MARKUP * 2)] * 300
    )
    page = visit(server)
    expect(page.locator("#hot-keys tr").first).to_contain_text(MARKUP)
    while page.locator("#keys tbody tr").count() < 301:
        page.get_by_role("button", name="Show more").click()
        expect(page.locator("#keys-note")).to_be_empty()
    page.get_by_label("Search keys").fill("<img")
    page.keyboard.press("Enter")
    expect(page.locator("#keys .key")).to_have_text([MARKUP])
    page.locator("#keys .key").click()
    expect(page.locator("#entry-key")).to_have_text(MARKUP)
    expect(page.locator("#entry-value")).to_have_text(MARKUP * 2)
    assert (page.title(), page.locator("main img, dialog img").count()) == ("hotset", 0)
    page.get_by_role("button", name="Delete").click()
    expect(page.locator("#keys .key")).to_have_count(0)
    assert (redis("EXISTS", MARKUP), redis("DBSIZE")) == (0, 300)


def test_it_asks_for_the_password(serve, visit):
    page = visit(serve("--password", "sécret: ☃"))
    for password, outcome in ("wrong", "#wrong-password"), ("sécret: ☃", "main"):
        expect(page.locator("main")).to_be_hidden()
        page.get_by_label("This server needs its password").fill(password)
        page.keyboard.press("Enter")
        expect(page.locator(outcome)).to_be_visible()
    page.reload()
    expect(page.locator("main")).to_be_visible()


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_it_fits_a_phone_in_either_scheme(serve, visit, scheme):
    server = serve("--max-entries", 100)
    loop_over_150_keys(server.redis())
    server.redis()("SET", "long" * 500, "v")
    page = visit(server, color_scheme=scheme, viewport={"width": 360, "height": 740})
    expect(page.locator("#curve circle")).to_have_count(7)
    page.get_by_label("Search keys").fill("long")
    page.keyboard.press("Enter")
    expect(page.locator("#keys .key")).to_have_count(1)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    colours = page.evaluate(
        "[getComputedStyle(document.body)].map(s => [s.backgroundColor, s.color])"
    )
    paper, ink = (int(re.findall(r"\d+", colour)[0]) for colour in colours[0])
    assert (paper - ink) * (1 if scheme == "light" else -1) > 150


def test_it_shows_a_clusters_nodes_and_no_others(cluster, server, visit):
    page = visit(cluster.nodes[0])
    expect(page.locator("#cluster-note")).to_contain_text("All slots are served")
    expect(page.locator("#nodes tbody tr")).to_have_count(3)
    expect(page.locator("#nodes .present")).to_contain_text(cluster.nodes[0].address)
    slots = page.locator("#nodes td:nth-child(2)").all_inner_texts()
    assert sum(int(each.replace(",", "")) for each in slots) == 16384
    page = visit(server)
    expect(page.locator("main")).to_be_visible()
    expect(page.locator("#cluster")).to_be_hidden()
