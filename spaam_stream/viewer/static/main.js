// Ties the page together: polling loops fill the state, and one animation loop shows it.

/** @import { Feed, Overview } from "./types.js" */

import * as address from "./address.js";
import "./area.js";
import "./controls.js";
import { refusedCount, showDiagnosis } from "./diagnose.js";
import { $, choice, find, input, setShown, setText } from "./dom.js";
import "./events.js";
import { showLife } from "./life.js";
import { backgroundProblem, measure, pointedAt, showMap } from "./map.js";
import { showFeeds, showHealth, showScale, showState } from "./panels.js";
import { Plane } from "./plane.js";
import { FilePlayer, LivePlayer } from "./players.js";
import { poll } from "./polling.js";
import "./rules.js";
import "./search.js";
import { announce, camera, canGoLive, fitScene, on, sceneBox, select, state } from "./state.js";
import { Streets } from "./streets.js";
import { showTimeline } from "./timeline.js";
import { Unauthorized, askJson, askRoads, useToken } from "./wire.js";
import { counted } from "./words.js";

const PANELS_EVERY_MS = 200;
// Browsers allow only a few changes of the address each second.
const ADDRESS_EVERY_MS = 500;

const signIn = find("sign-in", HTMLDialogElement);
let tokenTried = false;

async function refreshOverview() {
  try {
    /** @type {Overview} */
    const overview = await askJson("overview");
    const named = (/** @type {string | null | undefined} */ name) => overview.feeds.find((other) => other.name === name);
    const next = named(address.wantedFeed()) ?? named(state.feed?.name) ?? overview.feeds[0];
    const isOther = next && (next.name !== state.feed?.name || next.generation !== state.feed.generation);
    const roads = isOther && (await askRoads(next.name));
    Object.assign(state, { overview, feed: next, heardMs: performance.now(), offline: false });
    if (roads) open(next, new Streets(roads));
    if (!next) state.player = undefined;
    else if (state.player) state.player.feed = next;
  } catch (error) {
    state.offline = true;
    if (!(error instanceof Unauthorized)) throw error;
    setText($("token-problem"), tokenTried && error.isCurrent() ? "That is not the token." : "");
    if (!signIn.open) signIn.showModal();
    return;
  }
  if (signIn.open) signIn.close();
  document.body.classList.toggle("live", state.overview.live);
  address.follow();
  // A feed's first frames may show only a corner of its area, and an aircraft flies on.
  const scene = !camera.steered && sceneBox();
  if (scene && !camera.shows(scene)) fitScene();
  showFeeds();
}

/** @param {Feed} feed @param {Streets} streets */
function open(feed, streets) {
  const plane = new Plane(feed.origin, feed.lonlat);
  const player = canGoLive() ? new LivePlayer(feed) : new FilePlayer(feed);
  Object.assign(state, { plane, streets, player, rules: [], sighting: undefined, pin: undefined });
  select(null);
  setShown($("player"), true);
  showHealth(); // It decides how high the top bar is, and so how high the map.
  camera.steered = false;
  measure();
  announce("feed");
}

function notice() {
  const { feed, overview, offline, streets } = state, wanted = address.wantedFeed();
  const lastWord = feed?.state === "ended" && overview.notice;
  if (offline) return lastWord || "The viewer has stopped or cannot be reached. This page keeps trying.";
  if (overview.notice) return overview.notice;
  if (!feed && refusedCount()) return `No tracks yet, and the service has refused ${counted(refusedCount(), "message")}. Diagnose says why.`;
  if (!feed) return "No tracks yet. A feed appears here with its first detections.";
  if (wanted !== null && wanted !== feed.name) return `Nothing has come from feed “${wanted}” yet.`;
  return streets.roads.problem ?? backgroundProblem();
}

let lastMs = 0, panelsMs = 0;

/** @param {number} nowMs */
function frame(nowMs) {
  requestAnimationFrame(frame);
  state.player?.tick(Math.min(nowMs - lastMs, 500) / 1000);
  showMap(nowMs);
  lastMs = nowMs;
  if (nowMs - panelsMs < PANELS_EVERY_MS) return;
  panelsMs = nowMs;
  showState(notice());
  showHealth();
  showTimeline();
  showLife();
  showDiagnosis();
  if (!state.feed) return;
  showScale();
  setText($("cursor"), state.plane.text(pointedAt()));
}

const wakeOverview = poll(refreshOverview, 1000);
const wakePlayer = poll(async () => state.player?.refresh(), 150);

on("time", wakePlayer);
addEventListener("hashchange", wakeOverview);
$("feed").onchange = () => {
  location.hash = String(new URLSearchParams({ feed: choice("feed").value }));
};
$("sign-in-form").onsubmit = (event) => {
  event.preventDefault();
  useToken(input("token").value.trim());
  tokenTried = true;
  wakeOverview();
};
setInterval(address.write, ADDRESS_EVERY_MS);
requestAnimationFrame(frame);
