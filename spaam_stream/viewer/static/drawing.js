// Drawing an area, a zone or a line on the map, with the mouse, a finger or the keys.

/** @import { Figure, Pair } from "./types.js" */

import { $, find, setShown, setText } from "./dom.js";
import { nearestStep, pairsOf } from "./plane.js";
import { camera, on, state } from "./state.js";

// A corner this near to the last one is the second click of a double click.
const SAME_CORNER_PX = 6;
const GRAB_PX = 10;

/** @type {((figure: Figure) => void) | undefined} */
let whenDone;

export const isDrawing = () => whenDone !== undefined;

/** @param {Figure} figure */
const isComplete = ({ closed, outlines }) => outlines[0].length >= (closed ? 6 : 4);

/** @param {Figure | undefined} sketch */
export function show(sketch) {
  state.sketch = sketch;
  setShown($("sketch"), isDrawing());
  document.body.classList.toggle("drawing", isDrawing());
  find("finish", HTMLButtonElement).disabled = !sketch || !isComplete(sketch);
}

/** The figure stays on the map after `done`, until `discard`. @param {boolean} closed @param {(figure: Figure) => void} done */
export function draw(closed, done) {
  whenDone = done;
  setText($("sketch-hint"), `Click each ${closed ? "corner" : "point"}, or aim with the arrows and press Enter.`);
  show({ name: "", closed, outlines: [[]], mirrored: state.feed?.mirrored });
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

/**
 * For a finished sketch: takes hold of the corner at a place, or of a new one on the edge there.
 * @param {Pair} place @returns {((to: Pair) => void) | undefined} Moves that corner.
 */
export function grab(place) {
  const { sketch } = state, reachM = GRAB_PX / camera.scale;
  if (!sketch || isDrawing()) return undefined;
  for (const [index, xy] of sketch.outlines.entries()) {
    const corner = pairsOf(xy).findIndex(([x, y]) => Math.hypot(x - place[0], y - place[1]) < reachM);
    const edge = nearestStep(sketch.closed ? [...xy, xy[0], xy[1]] : xy, place);
    if (corner < 0 && edge.offM >= reachM) continue;
    return (to) => {
      const moved = corner < 0 ? xy.toSpliced(edge.at + 2, 0, ...to) : xy.toSpliced(2 * corner, 2, ...to);
      show({ ...sketch, outlines: sketch.outlines.with(index, moved) });
    };
  }
  return undefined;
}

/** As GeoJSON, in the feed's coordinates. @param {Figure} figure */
export function geometryOf({ closed, outlines, rings = [1] }) {
  const lines = outlines.map((xy) => pairsOf(closed ? [...xy, xy[0], xy[1]] : xy).map((place) => state.plane.fromMetres(place)));
  // Longitudes run on past 180, or the figure would be taken to go the long way round the Earth.
  if (state.plane.lonlat) for (const each of lines.flat()) each[0] -= 360 * Math.round((each[0] - lines[0][0][0]) / 360);
  const parts = closed ? rings.map((count) => lines.splice(0, count)) : lines, type = closed ? "Polygon" : "LineString";
  return parts.length > 1 ? { type: `Multi${type}`, coordinates: parts } : { type, coordinates: parts[0] };
}

$("undo").onclick = undo;
$("cancel").onclick = discard;
$("finish").onclick = finish;
on("switch", discard);
