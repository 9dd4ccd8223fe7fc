// Ties the page together: three polling loops fill the state, and one animation loop shows it.

import { Camera, ZOOM_STEP, steer } from "./camera.js";
import { Layer } from "./layer.js";
import { paintRoads, paintTrails, paintVehicles } from "./paint.js";
import * as panels from "./panels.js";
import { FilePlayer, LivePlayer } from "./players.js";
import { GONE } from "./tracks.js";
import { askJson, askRoads } from "./wire.js";

const { $ } = panels;
const PICK_RADIUS_PX = 18;
const PANELS_EVERY_MS = 100;

const camera = new Camera();
const selection = { id: null, details: undefined };
let options = panels.readOptions();
let overview = { live: true, notice: "", feeds: [] };
let feed, player, roads;
let offline = false;

const roadLayer = new Layer($("roads"), (context, view) => paintRoads(context, view, roads));
const trailLayer = new Layer($("trails"), (context, view) => {
  return paintTrails(context, view, player.tracks, player.clock, options);
});
const vehicleLayer = new Layer($("vehicles"), (context, view) => {
  return paintVehicles(context, view, player.tracks, selection, options);
});

// The chosen feed is kept in the address, so that a link to the page is a link to the feed.
const wantedFeed = () => new URLSearchParams(location.hash.slice(1)).get("feed");

async function refreshOverview() {
  overview = await askJson("overview");
  const named = (name) => overview.feeds.find((other) => other.name === name);
  const next = named(wantedFeed()) ?? named(feed?.name) ?? overview.feeds[0];
  if (next && (next.name !== feed?.name || next.generation !== feed.generation)) await open(next);
  feed = next;
  // A feed's first frames may show only a corner of its area, and an aircraft flies on.
  if (feed && !camera.steered && !camera.mostlyShows(feed.bounds_m)) fit();
  panels.showFeeds(overview.feeds, feed?.name);
}

async function open(next) {
  roads = await askRoads(next.name);
  player = overview.live ? new LivePlayer(next) : new FilePlayer(next);
  document.body.classList.toggle("live", overview.live);
  $("player").hidden = overview.live;
  select(null);
  measure();
  camera.fit(next.bounds_m);
}

async function refreshDetails() {
  const { id } = selection;
  if (id === null || !feed) return;
  const details = await askJson("track", { feed: feed.name, id, until: player.clock });
  if (id === selection.id) selection.details = details;
}

function select(id) {
  Object.assign(selection, { id, details: undefined });
  $("follow").checked = false;
  wakeDetails();
}

// Runs `work` again and again, one run at a time. Returns a function that cuts the pause short.
function poll(work, pauseMs) {
  let woken = false, resume = () => {};
  (async () => {
    for (;;) {
      woken = false;
      const failed = await work().then(() => false, (error) => (console.warn(error), true));
      if (work === refreshOverview) offline = failed;
      if (woken) continue;
      await new Promise((resolve) => setTimeout((resume = resolve), failed ? 2000 : pauseMs));
    }
  })();
  return () => {
    woken = true;
    resume();
  };
}

function notice() {
  const lastWord = feed?.state === "ended" && overview.notice;
  if (offline) return lastWord || "The viewer has stopped or cannot be reached. This page keeps trying.";
  if (overview.notice) return overview.notice;
  if (!feed) return "No tracks yet. A feed appears here with its first positions.";
  const wanted = wantedFeed();
  if (wanted !== null && wanted !== feed.name) return `Nothing has come from feed “${wanted}” yet.`;
  return roads.problem ?? "";
}

let lastMs = 0, panelsMs = 0, placed;

function frame(nowMs) {
  requestAnimationFrame(frame);
  if (player) {
    player.tick(Math.min(nowMs - lastMs, 500) / 1000);
    showMap(nowMs);
  }
  lastMs = nowMs;
  if (nowMs - panelsMs < PANELS_EVERY_MS) return;
  panelsMs = nowMs;
  panels.showState(offline ? "offline" : (feed?.state ?? "waiting"), notice());
  panels.showHealth(feed, player);
  if (feed) panels.showDetails(selection, feed);
  if (feed) panels.showScale(camera.scale);
  if (player instanceof FilePlayer) panels.showPlayer(player);
}

function showMap(nowMs) {
  const moment = `${player.feed.generation} ${player.tracks.version} ${player.clock}`;
  if (moment !== placed) player.tracks.place(player.clock);
  placed = moment;
  const followed = $("follow").checked && player.tracks.byId.get(selection.id);
  if (followed && followed.state !== GONE) {
    Object.assign(camera, { x: followed.x, y: followed.y, steered: true });
  }
  const view = { ...camera.view(), density: Math.min(devicePixelRatio, 2) };
  const content = `${moment} ${JSON.stringify(options)}`;
  roadLayer.show(view, roads, nowMs);
  trailLayer.show(view, content, nowMs);
  vehicleLayer.show(view, `${content} ${selection.id} ${selection.details?.points}`, nowMs);
}

function fit() {
  if (feed) camera.fit(feed.bounds_m);
}

function measure() {
  [camera.width, camera.height] = [$("map").clientWidth, $("map").clientHeight].map((px) => Math.max(px, 1));
}

const wakeOverview = poll(refreshOverview, 1000);
const wakeDetails = poll(refreshDetails, 400);
const wakePlayer = poll(async () => feed && player.refresh(), 150);

steer(camera, $("map"), {
  fit,
  panned: () => ($("follow").checked = false),
  pick(px, py, radiusPx = PICK_RADIUS_PX) {
    select(player?.tracks.nearest(...camera.toPlane(px, py), radiusPx / camera.scale)?.id ?? null);
  },
});
new ResizeObserver(measure).observe($("map"));
addEventListener("hashchange", wakeOverview);
$("feed").onchange = () => (location.hash = new URLSearchParams({ feed: $("feed").value }));
$("legend").onchange = () => (options = panels.readOptions());
$("zoom-in").onclick = () => camera.zoom(ZOOM_STEP);
$("zoom-out").onclick = () => camera.zoom(1 / ZOOM_STEP);
$("fit").onclick = fit;
$("close").onclick = () => select(null);
$("play").onclick = () => player.toggle();
$("speed").onchange = () => (player.speed = Number($("speed").value));
$("time").oninput = () => {
  player.wanted = player.feed.start + $("time").valueAsNumber;
  wakePlayer();
};
document.addEventListener("keydown", (event) => {
  if (event.key === "Escape") select(null);
  const forControl = event.target.matches("button, select, [type=checkbox]");
  if (event.key === " " && !forControl && player instanceof FilePlayer) player.toggle();
});
requestAnimationFrame(frame);
