"""Reads the page as a user does: its text, and the pixels on its canvases."""

import time
from urllib.parse import parse_qsl, urlsplit

from playwright.sync_api import expect

from spaam_stream.archive.store import Archive

# The box on the map, in pixels, around all that a canvas shows in one of the style sheet's colours.
INK = """([id, name]) => {
  const canvas = document.getElementById(id), { width, height } = canvas;
  const hex = getComputedStyle(canvas).getPropertyValue(`--${name}`);
  const wanted = [1, 3, 5].map((at) => parseInt(hex.slice(at, at + 2), 16));
  const pixels = canvas.getContext("2d").getImageData(0, 0, width, height).data;
  let box = null;
  for (let at = 0; at < pixels.length; at += 4) {
    if (pixels[at + 3] < 40 || wanted.some((value, k) => Math.abs(pixels[at + k] - value) > 12)) continue;
    const x = (at / 4) % width, y = Math.floor(at / 4 / width);
    box ??= { left: x, right: x, top: y };
    box = { left: Math.min(box.left, x), right: Math.max(box.right, x), top: box.top, bottom: y };
  }
  return box;
}"""


def ink(page, canvas, colour, until=bool):
    deadline = time.monotonic() + 60
    while not until(box := page.evaluate(INK, [canvas, colour])):
        assert time.monotonic() < deadline, f"{colour} on {canvas} stays at {box}"
        page.wait_for_timeout(50)
    return box


def absent(box):
    return box is None


def fact(page, term, panel="#health"):
    return page.locator(f"{panel} div", has=page.get_by_text(term, exact=True)).locator("dd")


def height(box):
    return box["bottom"] - box["top"]


def drive(feeds, toy, name="north", **options):
    """Thirty seconds of three vehicles; the first twenty are final."""
    for second in range(31):
        feeds.add_provisional(name, toy.eastbound([second], **options), False)
    feeds.add_final(name, toy.segments(toy.eastbound(range(21), **options)), False)


def until(page, read, test=bool):
    deadline = time.monotonic() + 60
    while not test(value := read()):
        assert time.monotonic() < deadline, f"it stays at {value}"
        page.wait_for_timeout(50)
    return value


def address(page):
    return dict(parse_qsl(urlsplit(page.url).fragment))


def search(page, text):
    page.get_by_label("Search", exact=True).fill(text)
    page.keyboard.press("Enter")
    expect(page.locator("#map")).to_be_focused()


def on_screen(page, place):
    """Of a place in the feed's coordinates."""
    script = """async (position) => {
      const { camera, state } = await import("./state.js"), [x, y] = state.plane.toMetres(position);
      const { left, top, scale } = camera.view();
      const box = document.getElementById("map").getBoundingClientRect();
      return [box.left + left + scale * x, box.top + top - scale * y];
    }"""
    return page.evaluate(script, list(place))


def click_at(page, *places):
    for place in places:
        page.mouse.click(*on_screen(page, place))


def store(folder, batches):
    """In place of `spaam archive`."""
    archive = Archive(folder)
    slices = (archive.slices(batch, "test_0", offset, time.time()) for offset, batch in enumerate(batches))
    archive.add([each for some in slices for each in some])
