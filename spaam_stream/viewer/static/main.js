// Ties the page together: polling loops fill the state, and one animation loop shows it.

/** @import { Feed, Overview } from "./types.js" */

import * as address from "./address.js";
import "./area.js";
import "./controls.js";
import { showDiagnosis } from "./diagnose.js";
import { $, choice, find, input, messageOf, setShown, setText, toast } from "./dom.js";
import "./events.js";
import { showLife } from "./life.js";
import { measure, pointedAt, showMap } from "./map.js";
import { showFeeds, showHealth, showScale } from "./panels.js";
import { Plane, pairsOf } from "./plane.js";
import { FilePlayer, LivePlayer } from "./players.js";
import { poll } from "./polling.js";
import { showWatch } from "./rules.js";
import "./search.js";
import { announce, camera, fitScene, on, sceneBox, select, state } from "./state.js";
import { showStatus } from "./status.js";
import { Streets } from "./streets.js";
import { showTimeline } from "./timeline.js";
import { Unauthorized, askJson, askRoads, useToken } from "./wire.js";

const PANELS_EVERY_MS = 200;
// Browsers allow only a few changes of the address each second.
const ADDRESS_EVERY_MS = 500;

const signIn = find("sign-in", HTMLDialogElement);
let tokenTried = false;

/** The feed that was open last. @type {Feed | undefined} */
let former;

async function refreshOverview() {
  try {
    /** @type {Overview} */
    const overview = await askJson("overview");
    // Only a page that has never had a feed takes the first. Any other waits for its own.
    const wanted = address.wantedFeed(), name = wanted ?? former?.name ?? overview.feeds[0]?.name;
    const next = overview.feeds.find((feed) => feed.name === name);
    const isOther = next?.name !== state.feed?.name || next?.generation !== state.feed?.generation;
    const roads = isOther && next ? await askRoads(next.name) : undefined;
    if (wanted !== address.wantedFeed()) return;
    const isNewRun = isOther && next?.name === state.feed?.name && overview.instance === state.overview.instance;
    if (isNewRun && state.feed?.placed && state.feed.state !== "archived") toast("This feed has begun a new run.");
    Object.assign(state, { overview, heardMs: performance.now(), offline: false });
    if (isOther) open(next, new Streets(roads));
    else if (next && state.player) state.feed = state.player.feed = next;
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
  showFeeds(address.wantedFeed());
}

/** Without a feed, the map is emptied. @param {Feed | undefined} feed @param {Streets} streets */
function open(feed, streets) {
  address.hold();
  const player = feed && (state.overview.live ? new LivePlayer(feed) : new FilePlayer(feed));
  Object.assign(state, { feed, streets, player, rules: [], branches: [], loadProblem: "" });
  Object.assign(state, { life: undefined, sighting: undefined, pin: undefined });
  if (feed?.placed) usePlane(new Plane(feed.origin, feed.lonlat));
  if (former && former.name !== (address.wantedFeed() ?? former.name)) {
    select(null);
    announce("switch");
  }
  former = feed ?? former;
  setShown($("player"), feed !== undefined);
  showHealth(); // It decides how high the top bar is, and so how high the map.
  camera.steered = false;
  measure();
  announce("feed");
}

/** A restarted viewer may choose another plane. What the user has drawn stays in its place. @param {Plane} plane */
function usePlane(plane) {
  if (plane.lonlat !== state.plane.lonlat) announce("switch");
  for (const { outlines } of [state.sketch, state.area].filter((figure) => figure !== undefined)) {
    outlines.forEach((xy, index) => {
      outlines[index] = pairsOf(xy).flatMap((place) => plane.toMetres(state.plane.fromMetres(place)));
    });
  }
  state.plane = plane;
}

async function refreshPlayer() {
  const { player } = state;
  try {
    await player?.refresh();
    state.loadProblem = "";
  } catch (error) {
    if (player === state.player) state.loadProblem = messageOf(error);
    throw error;
  }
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
  showStatus(address.wantedFeed());
  showHealth();
  showTimeline();
  showLife();
  showWatch();
  showDiagnosis();
  showScale();
  setText($("cursor"), state.feed?.placed ? state.plane.text(pointedAt()) : "");
}

const wakeOverview = poll(refreshOverview, 1000);
const wakePlayer = poll(refreshPlayer, 150);

on("time", wakePlayer);
addEventListener("hashchange", () => {
  // Nothing of one feed may stay on the page under another's name.
  if (state.feed && state.feed.name !== (address.wantedFeed() ?? state.feed.name)) open(undefined, new Streets());
  wakeOverview();
});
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
