// What is drawn on the map besides roads and traffic: rules, the sensor's view, and what the user has picked.

/** @import { Box, Branch, Figure, Life, Pair, Sighting, View } from "./types.js" */
/** @typedef {CanvasRenderingContext2D} Context */

import { colours } from "./palettes.js";
import { chance } from "./words.js";

// With more detections than this on screen, the tracked ones are dots.
const MANY_DETECTIONS = 2000;
const LONGEST_NAME_PX = 500;
// How far from a line the letters of its two sides stand.
const SIDE_PX = 12;
const LABEL_FONT = "600 12px system-ui, sans-serif";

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
export function paintFigure(context, view, { closed, outlines }, colour) {
  context.beginPath();
  for (const xy of outlines) outline(context, view, xy, closed);
  if (closed) {
    context.fillStyle = `${colour}1c`;
    context.fill("evenodd");
  }
  stroke(context, colour, closed ? 1.5 : 2.5);
}

/** @param {Context} context @param {{text: string, x: number, y: number}} label @param {string} colour @param {CanvasTextAlign} textAlign */
function write(context, { text, x, y }, colour, textAlign = "center") {
  Object.assign(context, { font: LABEL_FONT, textAlign, textBaseline: "middle", globalAlpha: 1 });
  Object.assign(context, { fillStyle: colour, strokeStyle: colours.ground, lineWidth: 4, lineJoin: "round" });
  context.strokeText(text, x, y);
  context.fillText(text, x, y);
}

/** L and R, on the sides of a line that its events call left and right. @param {Context} context @param {View} view @param {Figure} line */
function paintSides(context, { scale, left, top }, { outlines, mirrored }) {
  for (const xy of outlines.filter((own) => own.length >= 4)) {
    const [x0, y0, x1, y1] = xy.slice(2 * Math.floor((xy.length - 4) / 4));
    const reach = (mirrored ? -SIDE_PX : SIDE_PX) / Math.hypot(x1 - x0, y1 - y0);
    const x = left + (scale * (x0 + x1)) / 2, y = top - (scale * (y0 + y1)) / 2;
    write(context, { text: "L", x: x - reach * (y1 - y0), y: y - reach * (x1 - x0) }, colours.rule);
    write(context, { text: "R", x: x + reach * (y1 - y0), y: y + reach * (x1 - x0) }, colours.rule);
  }
}

/** Returns how many it wrote. @param {Context} context @param {View} view @param {Figure[]} figures */
export function paintNames(context, view, figures) {
  return figures.filter((figure) => {
    const label = labelOf(context, view, figure);
    if (label) write(context, label, colours.rule, "left");
    if (!figure.closed) paintSides(context, view, figure);
    return label;
  }).length;
}

/** A figure's name and where it begins, if that is near the screen. It sets the font. @param {Context} context @param {View} view @param {Figure} figure */
function labelOf(context, view, { name, outlines: [xy] }) {
  if (!name || !xy) return undefined;
  let corner = 0; // the one furthest up and to the right
  for (let at = 2; at < xy.length; at += 2) if (xy[at] + xy[at + 1] > xy[corner] + xy[corner + 1]) corner = at;
  const x = view.left + view.scale * xy[corner] + 6, y = view.top - view.scale * xy[corner + 1] - 6;
  if (x < -LONGEST_NAME_PX || x > view.width || y < -10 || y > view.height + 10) return undefined;
  context.font = LABEL_FONT;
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
  const outlines = sketch.outlines.map((xy) => [...xy, ...(next ?? [])]);
  paintFigure(context, view, { ...sketch, outlines }, colours.vehicle);
  context.beginPath();
  for (const xy of sketch.outlines) for (let corner = 0; corner < xy.length / 2; corner++) circle(context, view, xy, corner, 4);
  context.fillStyle = colours.vehicle;
  context.fill();
  if (!sketch.closed) paintSides(context, view, sketch);
}

/** Each is dashed, with its chance at its far end. @param {Context} context @param {View} view @param {Branch[]} branches */
export function paintBranches(context, view, branches) {
  for (const { path, probability } of branches) {
    context.beginPath();
    outline(context, view, path);
    stroke(context, colours.ground, 6);
    stroke(context, colours.branch, 2.5, [5, 6]);
    const [x, y] = path.slice(-2);
    write(context, { text: chance(probability), x: view.left + view.scale * x, y: view.top - view.scale * y - SIDE_PX }, colours.branch);
  }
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
