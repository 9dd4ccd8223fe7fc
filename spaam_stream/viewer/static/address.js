// The address holds the feed, the view, the time and the selection, so that a link shows the same thing.

import { choice } from "./dom.js";
import { FilePlayer } from "./players.js";
import { camera, clock, fitScene, goLive, revisit, select, state } from "./state.js";
import { showTab } from "./tabs.js";

let asked = new URLSearchParams(location.hash.slice(1));
// While a link waits for its feed, the address is left as it came, and only its feed is shown.
let pending = true;
let written = location.hash;

/** Notices an address that the user has changed, even before the browser tells of it. */
function read() {
  if (location.hash === written) return;
  written = location.hash;
  asked = new URLSearchParams(written.slice(1));
  pending = true;
}

export function wantedFeed() {
  read();
  return asked.get("feed");
}

/** Keep what is on the map in the address, to show it again when its feed has been loaded anew. */
export function hold() {
  write();
  pending = true;
}

/** Show what the address asks for, once its feed is open. */
export function follow() {
  const { feed, plane } = state;
  if (!pending || !feed || (asked.get("feed") ?? feed.name) !== feed.name) return;
  pending = false;
  const numbers = (/** @type {string} */ name) => (asked.get(name) || "none").split(",").map(Number);
  const [at, [spanM], [time]] = ["at", "span", "time"].map(numbers);
  const id = asked.get("track") ?? "";
  const track = /^-?\d{1,19}$/.test(id) ? BigInt(id) : null;
  if (track !== null && track !== state.selected) showTab("track");
  select(track);
  if (Number.isFinite(time)) revisit(time);
  else goLive();
  const [x, y] = at.length === 2 ? plane.toMetres([at[0], at[1]]) : [NaN, NaN];
  if (feed.placed && Number.isFinite(x + y)) {
    Object.assign(camera, { x, y });
    camera.zoom(spanM > 0 ? Math.min(camera.width, camera.height) / spanM / camera.scale : 1);
  } else {
    fitScene();
  }
  const colour = choice("colour");
  colour.value = asked.get("colour") ?? "status";
  if (!colour.value) colour.value = "status";
  colour.dispatchEvent(new Event("change", { bubbles: true }));
  write(); // From now on the address names the feed.
}

export function write() {
  read();
  const { feed, plane, player, selected } = state;
  if (pending || !feed) return;
  const before = asked;
  asked = new URLSearchParams({ feed: feed.name });
  if (!feed.placed) {
    for (const name of ["at", "span"]) if (before.has(name)) asked.set(name, String(before.get(name)));
  } else if (camera.steered) {
    asked.set("at", plane.fromMetres([camera.x, camera.y]).join(","));
    asked.set("span", (Math.min(camera.width, camera.height) / camera.scale).toFixed(1));
  }
  // Rounded up, or a link to a track's first point would open just before there is one.
  if (player instanceof FilePlayer) asked.set("time", String(Math.ceil(clock() * 1000) / 1000));
  if (selected !== null) asked.set("track", String(selected));
  if (choice("colour").value !== "status") asked.set("colour", choice("colour").value);
  const hash = `#${String(asked).replaceAll("%2C", ",")}`;
  if (hash !== written) history.replaceState(null, "", hash);
  written = location.hash;
}
