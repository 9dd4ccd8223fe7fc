// What the mouse and the keys do on the map, and the buttons around it.

import * as address from "./address.js";
import { ZOOM_STEP, steer } from "./camera.js";
import { $, copy, input } from "./dom.js";
import { addCorner, discard, finish, grab, isDrawing, undo } from "./drawing.js";
import { followBranchAt } from "./life.js";
import { pointedAt } from "./map.js";
import { camera, fitScene, goLive, select, state } from "./state.js";
import { showTab } from "./tabs.js";
import { SKIP_S, skip, togglePlay } from "./timeline.js";

const PICK_RADIUS_PX = 18;
// A click this near to a vehicle takes it, even where a branch of the selected track runs.
const ON_VEHICLE_PX = 6;

/** @param {number} px @param {number} py */
function pick(px, py, radiusPx = PICK_RADIUS_PX) {
  const [x, y] = camera.toPlane(px, py);
  if (isDrawing()) return addCorner([x, y]);
  if (state.sketch) return;
  state.pin = undefined;
  const vehicle = (/** @type {number} */ withinPx) => state.player?.tracks.nearest(x, y, withinPx / camera.scale);
  if (radiusPx === PICK_RADIUS_PX && !vehicle(ON_VEHICLE_PX) && followBranchAt([x, y])) return;
  select(vehicle(radiusPx)?.id ?? null);
  if (state.selected !== null) showTab("track");
}

function copyPlace() {
  const text = state.plane.text(pointedAt());
  if (state.feed) copy(text, text);
}

steer(camera, $("map"), {
  pick,
  grab: (/** @type {number} */ px, /** @type {number} */ py) => grab(/** @type {[number, number]} */ (camera.toPlane(px, py))),
  fit: fitScene,
  panned() {
    input("follow").checked = false;
  },
  doubleClick: (/** @type {number} */ px, /** @type {number} */ py) => {
    if (isDrawing()) finish();
    else if (!state.sketch) camera.zoom(ZOOM_STEP, px, py);
  },
});

/** @type {Record<string, () => void>} */
const KEYS = {
  "/": () => input("search").select(),
  " ": togglePlay,
  ",": () => skip(-SKIP_S),
  ".": () => skip(SKIP_S),
  l: goLive,
  c: copyPlace,
  f: finish,
  backspace: undo,
  escape() {
    if (isDrawing()) return discard();
    state.pin = undefined;
    select(null);
  },
};

document.addEventListener("keydown", (event) => {
  const { target, key } = event;
  if (key.startsWith("Arrow")) state.cursor = undefined; // The keys aim with the middle of the map.
  const typing = "input:not([type=checkbox], [type=range]), select, textarea, dialog *";
  const forControl = target instanceof Element && target.matches(key === " " ? `${typing}, button, summary, [type=checkbox]` : typing);
  const action = KEYS[key.toLowerCase()];
  if (!action || forControl || event.defaultPrevented || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  if (key === "/") input("search").focus();
  action();
});

$("map").addEventListener("pointermove", ({ offsetX, offsetY }) => {
  state.cursor = [offsetX, offsetY];
});
$("map").addEventListener("pointerleave", () => {
  state.cursor = undefined;
});
$("map").oncontextmenu = (event) => {
  event.preventDefault();
  copyPlace();
};
$("cursor").onclick = copyPlace;
$("zoom-in").onclick = () => camera.zoom(ZOOM_STEP);
$("zoom-out").onclick = () => camera.zoom(1 / ZOOM_STEP);
$("fit").onclick = fitScene;
$("link").onclick = () => {
  address.write();
  copy(location.href, "a link to this view");
};
