// Drawing an area, a zone or a line on the map, with the mouse, a finger or the keys.

/** @import { Figure, Pair } from "./types.js" */

import { $, find, setShown, setText } from "./dom.js";
import { camera, on, state } from "./state.js";

// A corner this near to the last one is the second click of a double click.
const SAME_CORNER_PX = 6;

/** @type {((figure: Figure) => void) | undefined} */
let whenDone;

export const isDrawing = () => whenDone !== undefined;

/** @param {Figure} figure */
const isComplete = ({ closed, outlines }) => outlines[0].length >= (closed ? 6 : 4);

/** @param {Figure | undefined} sketch */
function show(sketch) {
  state.sketch = sketch;
  setShown($("sketch"), isDrawing());
  document.body.classList.toggle("drawing", isDrawing());
  find("finish", HTMLButtonElement).disabled = !sketch || !isComplete(sketch);
}

/** The figure stays on the map after `done`, until `discard`. @param {boolean} closed @param {(figure: Figure) => void} done */
export function draw(closed, done) {
  whenDone = done;
  setText($("sketch-hint"), `Click each ${closed ? "corner" : "point"}, or aim with the arrows and press Enter.`);
  show({ name: "", closed, outlines: [[]] });
  $("map").focus();
}

/** @param {Pair} place */
export function addCorner([x, y]) {
  const { sketch } = state;
  if (!sketch) return;
  const [xy] = sketch.outlines, [lastX, lastY] = xy.slice(-2);
  const isAt = (/** @type {number} */ a, /** @type {number} */ b) => Math.hypot(x - a, y - b) * camera.scale < SAME_CORNER_PX;
  if (sketch.closed && isComplete(sketch) && isAt(xy[0], xy[1])) finish();
  else if (!isAt(lastX, lastY)) show({ ...sketch, outlines: [[...xy, x, y]] });
}

export function undo() {
  if (isDrawing() && state.sketch) show({ ...state.sketch, outlines: [state.sketch.outlines[0].slice(0, -2)] });
}

export function finish() {
  const [done, { sketch }] = [whenDone, state];
  if (!done || !sketch || !isComplete(sketch)) return;
  whenDone = undefined;
  show({ ...sketch });
  done(sketch);
}

export function discard() {
  whenDone = undefined;
  show(undefined);
}

/** As GeoJSON, in the feed's coordinates. @param {Figure} figure */
export function geometryOf({ closed, outlines: [xy] }) {
  const positions = [];
  for (let at = 0; at < xy.length; at += 2) positions.push(state.plane.fromMetres([xy[at], xy[at + 1]]));
  // Longitudes run on past 180, or the figure would be taken to go the long way round the Earth.
  if (state.plane.lonlat) for (const each of positions) each[0] -= 360 * Math.round((each[0] - positions[0][0]) / 360);
  return closed
    ? { type: "Polygon", coordinates: [[...positions, positions[0]]] }
    : { type: "LineString", coordinates: positions };
}

$("undo").onclick = undo;
$("cancel").onclick = discard;
$("finish").onclick = finish;
on("feed", discard);
