// The three canvases, each painted again only when what it shows has changed.

/** @import { Pair, View } from "./types.js" */
/** @typedef {CanvasRenderingContext2D} Context */

import { Backdrop } from "./backdrop.js";
import { $, input, setShown } from "./dom.js";
import { isDrawing } from "./drawing.js";
import { Layer } from "./layer.js";
import { nameBoxes, paintBranches, paintDetections, paintFigure, paintFootprint, paintLife, paintNames, paintPin, paintSketch } from "./overlays.js";
import { paintRoads, paintTrails, paintVehicles } from "./paint.js";
import { colours, readOptions } from "./palettes.js";
import { camera, fitScene, on, state } from "./state.js";
import { GONE } from "./tracks.js";

// Writing a name costs as much as stroking this many lines.
const LINES_PER_NAME = 40;
// Beside a selected track, the other trails step back.
const UNSELECTED_OPACITY = 0.6;

let options = readOptions([]);
let classes = 0;
/** @type {Backdrop | undefined} */
let backdrop;

export const backgroundProblem = () => (options.background && backdrop?.problem) || "";

const ground = new Layer($("roads"), (/** @type {Context} */ context, /** @type {View} */ view) => {
  const pictured = options.background && backdrop !== undefined;
  context.fillStyle = colours.ground;
  context.fillRect(0, 0, view.width, view.height);
  if (pictured) backdrop?.paint(context, view);
  let lines = paintRoads(context, view, state.streets.roads, pictured);
  if (state.pin) paintPin(context, view, { lines: state.pin.lines });
  const texts = options.rules ? nameBoxes(context, view, state.rules) : [];
  if (options.names) lines += LINES_PER_NAME * state.streets.paintNames(context, view, colours, texts);
  if (options.rules) for (const rule of state.rules) paintFigure(context, view, rule, colours.rule);
  if (state.area) paintFigure(context, view, state.area, colours.vehicle);
  return lines + LINES_PER_NAME * state.rules.length;
}, { alpha: false });

const trails = new Layer($("trails"), (/** @type {Context} */ context, /** @type {View} */ view) => {
  if (options.footprint && state.sighting) paintFootprint(context, view, state.sighting);
  const opacity = state.life || options.detections ? UNSELECTED_OPACITY : 1;
  const lines = state.player ? paintTrails(context, view, state.player.tracks, state.player.clock, options, opacity) : 0;
  return lines + LINES_PER_NAME * (options.rules ? paintNames(context, view, state.rules) : 0);
});

const traffic = new Layer($("vehicles"), (/** @type {Context} */ context, /** @type {View} */ view) => {
  if (state.life) paintLife(context, view, state.life);
  paintBranches(context, view, state.branches);
  if (state.player) paintVehicles(context, view, state.player.tracks, state.selected, options);
  if (options.detections && state.sighting) paintDetections(context, view, state.sighting);
  if (state.pin?.place) paintPin(context, view, { place: state.pin.place });
  if (state.sketch) paintSketch(context, view, state.sketch, isDrawing() ? pointedAt() : undefined);
  return 0; // the vehicles move on every frame, whatever it costs
});

/** The place under the mouse, or else the middle. @returns {Pair} */
export function pointedAt() {
  const [x, y] = state.cursor ? camera.toPlane(...state.cursor) : [camera.x, camera.y];
  return [x, y];
}

/** @type {unknown[]} */
let placed = [];

/** @param {number} nowMs */
export function showMap(nowMs) {
  const { feed, player, life, pin, sighting, sketch, selected } = state;
  if ((feed?.classes.length ?? 0) !== classes) reread();
  const moment = [player, player?.tracks.version, player?.clock];
  if (moment.some((value, at) => value !== placed[at])) player?.tracks.place(player.clock);
  placed = moment;
  const followed = input("follow").checked && player?.tracks.byId.get(selected);
  if (followed && followed.state !== GONE) Object.assign(camera, { x: followed.x, y: followed.y, steered: true });
  const view = { ...camera.view(), density: Math.min(devicePixelRatio, 2) };
  ground.show(view, [options, state.streets, state.rules, state.area, pin, backdrop?.version], nowMs);
  trails.show(view, [...moment, options, !life, sighting?.time, state.rules], nowMs);
  traffic.show(view, [...moment, options, life, state.branches, selected, sighting, pin, sketch, sketch && state.cursor], nowMs);
}

export function measure() {
  [camera.width, camera.height] = [$("map").clientWidth, $("map").clientHeight].map((px) => Math.max(px, 1));
  if (!camera.steered) fitScene();
}

function reread() {
  classes = state.feed?.classes.length ?? 0;
  options = readOptions(state.feed?.classes ?? []);
}

on("feed", () => {
  backdrop = state.feed?.placed && state.overview.background ? new Backdrop(state.feed.name) : undefined;
  setShown($("background-choice"), backdrop !== undefined);
  reread();
});
for (const id of ["legend", "show-detections"]) $(id).addEventListener("change", reread);
new ResizeObserver(measure).observe($("map"));
