// @ts-nocheck
// Roads, trails and vehicles on 2D canvases, which need no GPU. Those of lines return how many they drew.

import { colours } from "./palettes.js";
import { FLAGS, GONE, JUMP, SEEN, STRIDE, TIME, UNSEEN, X, Y } from "./tracks.js";

const LANE_M = 3.5, MAX_LANES = 6;
// Trails lose their finer bends to keep near this many lines.
const TRAIL_BUDGET = 30_000;
// With more vehicles than this on screen, they are dots and their trails hairlines, which are far cheaper.
const CROWD = 1500;
// The cost of stroking a path grows faster than its length.
const LINES_PER_PATH = 256;
// Looking at this many points costs as much as stroking one line.
const POINTS_PER_LINE = 40;
const NO_LINE = -1;
const FADES = [0.9, 0.6, 0.4, 0.2];

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

// Lines of one look, gathered so that they are stroked together. Those off screen are dropped.
class Pen {
  constructor(view, colour, width, alpha = 1) {
    Object.assign(this, { view, colour, width, alpha, ends: [] });
  }

  line(x0, y0, x1, y1) {
    const { width, height } = this.view, edge = this.width;
    if (Math.max(x0, x1) < -edge || Math.min(x0, x1) > width + edge) return;
    if (Math.max(y0, y1) < -edge || Math.min(y0, y1) > height + edge) return;
    this.ends.push(x0, y0, x1, y1);
  }

  stroke(context, cap = "butt") {
    const ends = this.ends;
    Object.assign(context, { strokeStyle: this.colour, lineWidth: this.width, globalAlpha: this.alpha });
    Object.assign(context, { lineCap: cap, lineJoin: cap === "round" ? "round" : "bevel" });
    for (let first = 0; first < ends.length; first += 4 * LINES_PER_PATH) {
      context.beginPath();
      for (let at = first; at < Math.min(ends.length, first + 4 * LINES_PER_PATH); at += 4) {
        const joined = at > first && ends[at] === ends[at - 2] && ends[at + 1] === ends[at - 1];
        if (!joined) context.moveTo(ends[at], ends[at + 1]);
        context.lineTo(ends[at + 2], ends[at + 3]);
      }
      context.stroke();
    }
    context.globalAlpha = 1;
    return ends.length / 4;
  }
}

// `xy` holds metres, x then y; the line runs through its vertices from `first` up to `last`.
function trace(pen, xy, first, last) {
  const { scale, left, top } = pen.view;
  let x0 = left + scale * xy[2 * first], y0 = top - scale * xy[2 * first + 1];
  for (let at = first + 1; at < last; at++) {
    const x1 = left + scale * xy[2 * at], y1 = top - scale * xy[2 * at + 1];
    if (at < last - 1 && Math.abs(x1 - x0) + Math.abs(y1 - y0) < 3) continue;
    pen.line(x0, y0, x1, y1);
    [x0, y0] = [x1, y1];
  }
}

// Over a picture of the ground they are centre lines, which hide none of it.
export function paintRoads(context, view, { xy, offsets, lanes }, overPicture) {
  const pens = Array.from({ length: MAX_LANES }, (_, index) => {
    if (overPicture) return new Pen(view, colours.street, 1, 0.35);
    return new Pen(view, colours.road, Math.max((index + 1.5) * LANE_M * view.scale, 1));
  });
  for (let road = 0; road < lanes.length; road++) {
    trace(pens[Math.min(lanes[road], MAX_LANES) - 1], xy, offsets[road], offsets[road + 1]);
  }
  return pens.reduce((lines, pen) => lines + pen.stroke(context, pen.width > 3 ? "round" : "butt"), 0);
}

// The tracks that are on screen, or that can have been within the last `seconds`.
function onScreen(tracks, { scale, left, top, width, height }, seconds) {
  const near = [];
  for (const track of tracks.byId.values()) {
    const x = left + scale * track.x, y = top - scale * track.y;
    const marginPx = 20 + 1.2 * track.topSpeed * seconds * scale;
    const inside = x > -marginPx && x < width + marginPx && y > -marginPx && y < height + marginPx;
    if (inside && track.latest >= 0) near.push(track);
  }
  return near;
}

export function paintTrails(context, view, tracks, clock, options, opacity) {
  const crowd = onScreen(tracks, view, 0).length;
  const width = crowd > CROWD ? 1 / view.density : clamp(1.2 + view.scale * 0.8, 1, 3.5);
  // Vehicles drive in each other's trails, so the newer, provisional ones are thin enough to see past.
  const thin = Math.max(0.45 * width, 1 / view.density);
  const widths = options.byStatus ? [width, thin, crowd > CROWD ? width : 1.3 * width] : [];
  const kinds = options.palette.key.map(([, colour], shade) => {
    return FADES.map((alpha) => new Pen(view, colour, widths[shade] ?? width, alpha * opacity));
  });
  const stepS = (options.trailS * crowd) / TRAIL_BUDGET;
  let lines = 0;
  for (const track of onScreen(tracks, view, options.trailS)) {
    traceTrail(track, view, clock, options, kinds, stepS);
    lines += track.latest / STRIDE / POINTS_PER_LINE;
  }
  for (const [shade, faded] of kinds.entries()) {
    if (!options.palette.hidden?.[shade]) for (const pen of faded.reverse()) lines += pen.stroke(context);
  }
  return lines;
}

// From the vehicle backwards. Links are merged into one line until it is `stepS` and a few pixels long,
// unless the look changes or the trail turns.
function traceTrail(track, { scale, left, top }, clock, options, kinds, stepS) {
  const points = track.points, oldest = clock - options.trailS;
  const { shade } = options.palette;
  // A link has the look of the point that it leads to.
  const ahead = Math.min(track.latest + STRIDE, points.length - STRIDE);
  let next = points[ahead + FLAGS] & JUMP ? NO_LINE : shade(points, ahead);
  let x0 = left + scale * track.x, y0 = top - scale * track.y, time0 = clock;
  for (let at = track.latest; at >= 0 && points[at + TIME] >= oldest; at -= STRIDE) {
    const time1 = points[at + TIME], x1 = left + scale * points[at + X], y1 = top - scale * points[at + Y];
    const look = next;
    next = points[at + FLAGS] & JUMP ? NO_LINE : shade(points, at);
    const goesOn = at > 0 && points[at - STRIDE + TIME] >= oldest && next === look;
    if (goesOn) {
      const dx = x1 - x0, dy = y1 - y0, length = Math.sqrt(dx * dx + dy * dy);
      if (length < 3) continue;
      const x2 = left + scale * points[at - STRIDE + X], y2 = top - scale * points[at - STRIDE + Y];
      const bendPx = Math.abs(dx * (y2 - y1) - dy * (x2 - x1)) / length;
      if (bendPx < 0.7 && time0 - time1 < Math.max(stepS, options.trailS / 10)) continue;
    }
    if (look !== NO_LINE) {
      const age = (clock - (time0 + time1) / 2) / options.trailS;
      kinds[look][Math.min(Math.floor(age * age * FADES.length), FADES.length - 1)].line(x0, y0, x1, y1);
    }
    x0 = x1;
    y0 = y1;
    time0 = time1;
  }
}

export function paintVehicles(context, view, tracks, selected, options) {
  const { scale, left, top } = view, { palette, byStatus } = options;
  const near = onScreen(tracks, view, 0);
  const size = clamp(2.4 + 2.2 * scale, 2, 12), dot = near.length > 3 * CROWD ? 1.5 : 2.5;
  const crowded = near.length > CROWD || scale < 0.15;
  const groups = byStatus ? [[]] : palette.key.map(() => []), stopped = [];
  Object.assign(context, { strokeStyle: colours.unseen, lineWidth: 1 });
  for (const track of near) {
    if (track.state !== GONE && track.stopped && options.stopped) stopped.push(track);
    else if (track.state === SEEN) groups[byStatus ? 0 : palette.shade(track.points, track.latest)].push(track);
    else if (track.state === UNSEEN && options.unseen && !crowded) {
      ring(context, left + scale * track.x, top - scale * track.y, 0.6 * size);
    }
  }
  const side = crowded ? dot : 1.1 * size;
  context.fillStyle = colours.stopped;
  for (const { x, y } of stopped) context.fillRect(left + scale * x - side / 2, top - scale * y - side / 2, side, side);
  groups.forEach((group, shade) => {
    context.fillStyle = byStatus ? colours.vehicle : palette.key[shade][1];
    for (const track of group) {
      const x = left + scale * track.x, y = top - scale * track.y;
      if (crowded) context.fillRect(x - dot / 2, y - dot / 2, dot, dot);
      else arrow(context, x, y, size * Math.sin(track.heading), -size * Math.cos(track.heading));
    }
  });
  const own = tracks.byId.get(selected);
  if (own && own.state !== GONE) {
    Object.assign(context, { strokeStyle: colours.selected, lineWidth: 2 });
    ring(context, left + scale * own.x, top - scale * own.y, size + 7);
  }
}

function arrow(context, x, y, dx, dy) {
  context.beginPath();
  context.moveTo(x + dx, y + dy);
  context.lineTo(x - 0.8 * dx - 0.65 * dy, y - 0.8 * dy + 0.65 * dx);
  context.lineTo(x - 0.8 * dx + 0.65 * dy, y - 0.8 * dy - 0.65 * dx);
  context.fill();
}

function ring(context, x, y, radius) {
  context.beginPath();
  context.arc(x, y, radius, 0, 2 * Math.PI);
  context.stroke();
}
