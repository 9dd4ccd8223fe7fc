// What is drawn on the map besides roads and traffic: rules, the sensor's view, and what the user has picked.

/** @import { Box, Figure, Life, Pair, Sighting, View } from "./types.js" */
/** @typedef {CanvasRenderingContext2D} Context */

import { colours } from "./palettes.js";

// With more detections than this on screen, the tracked ones are dots.
const MANY_DETECTIONS = 2000;
const LONGEST_NAME_PX = 500;

/** @param {Context} context @param {View} view @param {ArrayLike<number>} xy @param {boolean} closed */
function outline(context, { scale, left, top }, xy, closed = false) {
  for (let at = 0; at < xy.length; at += 2) {
    context[at ? "lineTo" : "moveTo"](left + scale * xy[at], top - scale * xy[at + 1]);
  }
  if (closed) context.closePath();
}

/** @param {Context} context @param {string} colour @param {number} width @param {number[]} dashes */
function stroke(context, colour, width, dashes = []) {
  Object.assign(context, { strokeStyle: colour, lineWidth: width, lineJoin: "round", lineCap: "round" });
  context.setLineDash(dashes);
  context.stroke();
  context.setLineDash([]);
}

/** @param {Context} context @param {View} view @param {ArrayLike<number>} xy @param {number} point @param {number} radius */
function circle(context, { scale, left, top }, xy, point, radius) {
  const x = left + scale * xy[2 * point], y = top - scale * xy[2 * point + 1];
  context.moveTo(x + radius, y);
  context.arc(x, y, radius, 0, 2 * Math.PI);
}

/** @param {Context} context @param {View} view @param {Figure} figure @param {string} colour */
export function paintFigure(context, view, { name, closed, outlines }, colour) {
  context.beginPath();
  for (const xy of outlines) outline(context, view, xy, closed);
  if (closed) {
    context.fillStyle = `${colour}1c`;
    context.fill("evenodd");
  }
  stroke(context, colour, closed ? 1.5 : 2.5);
  const label = labelOf(context, view, { name, closed, outlines });
  if (!label) return;
  Object.assign(context, { textAlign: "left", textBaseline: "middle", fillStyle: colour, strokeStyle: colours.ground, lineWidth: 4 });
  context.strokeText(label.text, label.x, label.y);
  context.fillText(label.text, label.x, label.y);
}

/** A figure's name and where it begins, if that is near the screen. It sets the font. @param {Context} context @param {View} view @param {Figure} figure */
function labelOf(context, view, { name, outlines: [xy] }) {
  if (!name || !xy) return undefined;
  let corner = 0; // the one furthest up and to the right
  for (let at = 2; at < xy.length; at += 2) if (xy[at] + xy[at + 1] > xy[corner] + xy[corner + 1]) corner = at;
  const x = view.left + view.scale * xy[corner] + 6, y = view.top - view.scale * xy[corner + 1] - 6;
  if (x < -LONGEST_NAME_PX || x > view.width || y < -10 || y > view.height + 10) return undefined;
  context.font = "600 12px system-ui, sans-serif";
  return { x, y, text: name.length > 40 ? `${name.slice(0, 39)}…` : name };
}

/** Where the figures' names will stand, in pixels. @param {Context} context @param {View} view @param {Figure[]} figures @returns {Box[]} */
export function nameBoxes(context, view, figures) {
  return figures.flatMap((figure) => {
    const label = labelOf(context, view, figure);
    return label ? [[label.x, label.y - 8, label.x + context.measureText(label.text).width, label.y + 8]] : [];
  });
}

/** @param {Context} context @param {View} view @param {Figure} sketch @param {Pair | undefined} next */
export function paintSketch(context, view, sketch, next) {
  const [xy] = sketch.outlines;
  paintFigure(context, view, { ...sketch, outlines: [[...xy, ...(next ?? [])]] }, colours.vehicle);
  context.beginPath();
  for (let corner = 0; corner < xy.length / 2; corner++) circle(context, view, xy, corner, 3.5);
  context.fillStyle = colours.vehicle;
  context.fill();
}

/** @param {Context} context @param {View} view @param {Sighting} sighting */
export function paintFootprint(context, view, { footprint }) {
  context.beginPath();
  for (const corners of footprint) outline(context, view, corners, true);
  stroke(context, colours.footprint, 1);
}

/** Rings and crosses. @param {Context} context @param {View} view @param {Sighting} sighting */
export function paintDetections(context, view, { xy, tracked }) {
  const { scale, left, top, width, height } = view;
  const shown = [];
  for (let point = 0; point < xy.length / 2; point++) {
    const x = left + scale * xy[2 * point], y = top - scale * xy[2 * point + 1];
    if (x > 0 && x < width && y > 0 && y < height) shown.push({ x, y, point });
  }
  const crowded = shown.length > MANY_DETECTIONS, size = crowded ? 2 : Math.min(3.5 + scale, 8);
  Object.assign(context, { fillStyle: colours.tracked, lineCap: "butt" });
  for (const { x, y, point } of shown) {
    context.beginPath();
    if (point >= tracked) {
      context.moveTo(x - size, y - size);
      context.lineTo(x + size, y + size);
      context.moveTo(x + size, y - size);
      context.lineTo(x - size, y + size);
      stroke(context, colours.untracked, 2);
    } else if (crowded) {
      context.fillRect(x - 1, y - 1, 2, 2);
    } else {
      context.arc(x, y, size, 0, 2 * Math.PI);
      stroke(context, colours.tracked, 1.5);
    }
  }
}

/** @param {Context} context @param {View} view @param {{lines?: number[][], place?: Pair}} pin */
export function paintPin(context, view, { lines = [], place }) {
  context.beginPath();
  for (const xy of lines) outline(context, view, xy);
  stroke(context, `${colours.vehicle}55`, 9);
  if (!place) return;
  context.beginPath();
  for (const radius of [2, 22]) circle(context, view, place, 0, radius);
  stroke(context, colours.vehicle, 1.5, [5, 4]);
}

/**
 * The selected track's whole path, with its origin, its stops and, on top, its doubtful links.
 * @param {Context} context @param {View} view @param {Life} life
 */
export function paintLife(context, view, { path, doubtful, stops }) {
  context.beginPath();
  outline(context, view, path);
  stroke(context, colours.ground, 7);
  stroke(context, colours.selected, 3);
  context.beginPath();
  circle(context, view, path, 0, 5);
  context.fillStyle = colours.selected;
  context.fill();
  for (const [first] of stops) {
    const x = view.left + view.scale * path[2 * first], y = view.top - view.scale * path[2 * first + 1];
    context.beginPath();
    context.rect(x - 5, y - 5, 10, 10);
    context.fillStyle = colours.stopped;
    context.fill();
    stroke(context, colours.selected, 2);
  }
  context.beginPath();
  for (const point of doubtful) {
    outline(context, view, path.slice(2 * Math.max(point - 1, 0), 2 * point + 2));
    circle(context, view, path, point, 5);
  }
  stroke(context, colours.ground, 7);
  stroke(context, colours.doubtful, 3.5);
}
