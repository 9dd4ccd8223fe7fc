// One box finds tracks, detections, streets and coordinates.

/** @typedef {{kind: string, title: string, detail?: string, time?: string, go: () => void}} Result */
/** @typedef {{kind: "track" | "detection", track_id: string, first: number, last: number}} Found */

import { $, input, make, row, setShown } from "./dom.js";
import { reveal } from "./life.js";
import { clock, frameLines, lookAt, on, revisit, state, when } from "./state.js";
import { showTab } from "./tabs.js";
import { askJson } from "./wire.js";

const MAX_STREETS = 5;
const TYPING_MS = 250;
// A track that was last seen longer ago than this is not on the map, so the map goes back to it.
const RECENT_S = 5;

const box = input("search"), list = $("results");
let latest = 0, timer = 0;

/** @param {string} text @param {Found} found @returns {Result} */
function trackResult(text, { kind, track_id: id, first, last }) {
  const isTrack = kind === "track";
  const go = () => {
    if (isTrack && (first > clock() + RECENT_S || last < clock() - RECENT_S)) revisit(first > clock() ? first : last);
    reveal(BigInt(id), isTrack ? undefined : first);
    showTab("track");
  };
  return isTrack
    ? { kind, title: `Track ${id}`, detail: `${when(first)} to ${when(last)}`, go }
    : { kind, title: `Detection ${text}`, detail: `of track ${id}`, time: when(first), go };
}

/** @param {string} text @returns {Promise<Result[]>} */
async function resultsOf(text) {
  const { feed, plane, streets } = state;
  if (!feed) return [];
  const places = plane.parse(text).slice(0, 1).map((place) => ({
    kind: "place",
    title: plane.text(place),
    detail: streets.nameAt(place) || (plane.lonlat ? "lon, lat" : "x, y"),
    go() {
      state.pin = { place };
      lookAt(place);
    },
  }));
  const named = streets.search(text).slice(0, MAX_STREETS).map((name) => ({
    kind: "street",
    title: name,
    go() {
      state.pin = { lines: streets.linesOf(name) };
      frameLines(streets.linesOf(name));
    },
  }));
  /** @type {Found[]} */
  const found = await askJson("search", { feed: feed.name, text, near: clock() });
  return [...places, ...found.map((each) => trackResult(text, each)), ...named];
}

function close() {
  latest++;
  clearTimeout(timer);
  list.replaceChildren();
  setShown(list, false);
}

/** @param {Result} result */
function choose(result) {
  close();
  state.pin = undefined;
  result.go();
  $("map").focus();
}

/** @param {boolean} takeFirst */
async function search(takeFirst) {
  clearTimeout(timer);
  const own = ++latest, text = box.value.trim();
  if (!text) return close();
  say("Searching…");
  let nothing = `No track, detection or street is called “${text}”.`;
  const results = await resultsOf(text).catch((error) => {
    nothing = `The search failed: ${error.message}`;
    return [];
  });
  if (own !== latest) return;
  if (takeFirst && results.length) return choose(results[0]);
  if (!results.length) return say(nothing);
  list.replaceChildren(...results.map((result) => make("li", row(result, () => choose(result)))));
}

/** @param {string} text */
function say(text) {
  list.replaceChildren(make("li", Object.assign(make("p", text), { className: "empty" })));
  setShown(list, true);
}

on("feed", close);
on("switch", () => {
  box.value = "";
});
box.oninput = () => {
  clearTimeout(timer);
  timer = setTimeout(() => search(false), TYPING_MS);
};
$("find").onsubmit = (event) => {
  event.preventDefault();
  search(true);
};
$("find").onkeydown = (event) => {
  const step = { ArrowDown: 1, ArrowUp: -1, Escape: 0 }[event.key];
  if (step === undefined) return;
  event.preventDefault();
  /** @type {HTMLElement[]} */
  const stops = [box, ...(list.hidden ? [] : list.querySelectorAll("button"))];
  if (step) return stops.at((stops.indexOf(/** @type {HTMLElement} */ (event.target)) + step) % stops.length)?.focus();
  close();
  $("map").focus();
};
for (const type of ["pointerdown", "focusin"]) {
  document.addEventListener(type, ({ target }) => target instanceof Node && !$("find").contains(target) && close());
}
