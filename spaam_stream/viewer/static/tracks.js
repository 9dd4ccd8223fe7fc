// @ts-nocheck
// The recent points of every track, and where each vehicle is at a given time.

import { END, FINAL, STILL, WAITING, forEachMark } from "./wire.js";

// A track's points lie in one flat array, in time order; an object for each would keep the collector busy.
export const TIME = 0, X = 1, Y = 2, SPEED = 3, HEADING = 4, FLAGS = 5, STRIDE = 6;
// Set here on a point that is not joined to the one before it.
export const JUMP = 8;
export const GONE = 0, SEEN = 1, UNSEEN = 2;

// A vehicle glides across a gap this long; through a longer one it waits where it was last seen.
const GLIDE_S = 4;
// One that stands unseen is kept for this much longer than other points.
const WAIT_S = 300;
// Below this speed a heading is mostly noise, so the one before is kept.
const STEADY_MPS = 2;
// A provisional id can move to another vehicle. A step this much longer than the speed explains is that.
const JUMP_SLACK_M = 15;
// More than a minute of 10,000 vehicles at 2 frames/s. Past it, trails get shorter.
const MAX_POINTS = 2_000_000;

class Track {
  constructor(id) {
    this.id = id;
    this.points = [];
    this.ended = false;
    this.topSpeed = 0;
    // Set by place(): the vehicle now, and the offset of its latest point.
    this.state = GONE;
    this.stopped = false;
    this.x = this.y = this.heading = NaN;
    this.latest = -STRIDE;
  }

  add(time, x, y, speed, heading, flags) {
    const points = this.points;
    let at = points.length;
    while (at > 0 && points[at - STRIDE + TIME] >= time) at -= STRIDE;
    const taken = points[at + TIME] === time;
    if (taken && points[at + FLAGS] & FINAL && !(flags & FINAL)) return;
    this.topSpeed = Math.max(this.topSpeed, speed);
    if (at > 0 && speed < STEADY_MPS) heading = points[at - STRIDE + HEADING];
    if (at === points.length) points.push(time, x, y, speed, heading, flags);
    else points.splice(at, taken ? STRIDE : 0, time, x, y, speed, heading, flags);
    if (flags & FINAL) at = this.dropProvisionalBefore(at);
    this.markJump(at);
    this.markJump(at + STRIDE);
  }

  dropProvisionalBefore(at) {
    let first = at;
    while (first > 0 && !(this.points[first - STRIDE + FLAGS] & FINAL)) first -= STRIDE;
    if (first < at) this.points.splice(first, at - first);
    return first;
  }

  markJump(at) {
    const points = this.points, before = at - STRIDE;
    if (before < 0 || at >= points.length || points[at + FLAGS] & FINAL) return;
    const step = Math.hypot(points[at + X] - points[before + X], points[at + Y] - points[before + Y]);
    const speed = Math.max(points[at + SPEED], points[before + SPEED]);
    const jumped = step > speed * (points[at + TIME] - points[before + TIME]) + JUMP_SLACK_M;
    points[at + FLAGS] = (points[at + FLAGS] & ~JUMP) | (jumped ? JUMP : 0);
  }

  // Drops what is older than `oldest`, and provisional points that the final tracks did not confirm.
  forget(oldest, finalTime) {
    const points = this.points;
    let kept = 0;
    for (let at = 0; at < points.length; at += STRIDE) {
      const time = points[at + TIME];
      if ((time < oldest && !this.waitsAt(at, oldest)) || (time <= finalTime && !(points[at + FLAGS] & FINAL))) continue;
      if (kept < at) for (let field = 0; field < STRIDE; field++) points[kept + field] = points[at + field];
      kept += STRIDE;
    }
    points.length = kept;
  }

  // Whether the point at `at` is where the vehicle still stands at that time.
  waitsAt(at, time) {
    const points = this.points, next = at + STRIDE;
    if (!(points[at + FLAGS] & WAITING) || points[at + TIME] < time - WAIT_S) return false;
    return next === points.length ? !this.ended : points[next + TIME] >= time;
  }

  place(clock) {
    const points = this.points;
    let at = points.length - STRIDE;
    while (at >= 0 && points[at + TIME] > clock) at -= STRIDE;
    this.latest = at;
    this.state = GONE;
    if (at < 0) return;
    const next = at + STRIDE, age = clock - points[at + TIME], last = next === points.length;
    this.x = points[at + X];
    this.y = points[at + Y];
    this.heading = points[at + HEADING];
    this.stopped = (points[at + FLAGS] & STILL) !== 0 && (points[FLAGS] & FINAL) !== 0;
    const gap = last ? Infinity : points[next + TIME] - points[at + TIME];
    if (gap <= GLIDE_S && !(points[next + FLAGS] & JUMP)) {
      this.x += ((points[next + X] - this.x) * age) / gap;
      this.y += ((points[next + Y] - this.y) * age) / gap;
      this.state = SEEN;
    } else if (age <= (last && this.ended ? 0 : GLIDE_S / 4)) {
      this.state = SEEN;
    } else if (!(last && this.ended) && points[FLAGS] & FINAL) {
      // Only a track with final points is known to be a vehicle; a provisional one may have been clutter.
      const waits = (points[at + FLAGS] & WAITING) !== 0;
      if (!last || age <= GLIDE_S || waits) this.state = UNSEEN;
      this.stopped = waits;
    }
  }
}

export class Tracks {
  constructor() {
    this.byId = new Map();
    this.seen = 0;
    this.version = 0;
  }

  clear() {
    this.byId.clear();
    this.version++;
  }

  add(rows) {
    forEachMark(rows, (id, time, x, y, speed, heading, flags) => {
      let track = this.byId.get(id);
      if (flags & END) {
        if (track) track.ended = true;
        return;
      }
      if (!track) {
        track = new Track(id);
        this.byId.set(id, track);
      }
      track.add(time, x, y, speed, heading, flags);
    });
    if (rows.byteLength) this.version++;
  }

  forget(clock, historyS, finalTime = -Infinity) {
    let held = 0;
    for (const track of this.byId.values()) {
      track.forget(clock - historyS, finalTime);
      if (!track.points.length) this.byId.delete(track.id);
      held += track.points.length / STRIDE;
    }
    if (held > MAX_POINTS && historyS > 1) this.forget(clock, historyS / 2, finalTime);
  }

  place(clock) {
    this.seen = 0;
    for (const track of this.byId.values()) {
      track.place(clock);
      if (track.state === SEEN) this.seen++;
    }
  }

  /** @returns {Track | null} */
  nearest(x, y, withinM) {
    let best = null;
    for (const track of this.byId.values()) {
      const distance = Math.hypot(track.x - x, track.y - y);
      if (track.state !== GONE && distance < withinM) [best, withinM] = [track, distance];
    }
    return best;
  }
}
