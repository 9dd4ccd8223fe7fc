// @ts-nocheck
// A player keeps `tracks` filled around its `clock`: refresh() asks the server, tick() lets time pass.

import { Tracks } from "./tracks.js";
import { HISTORY_S, askMarks } from "./wire.js";

// Old points are dropped at least this often, in feed time.
const FORGET_EVERY_S = 5;

export class LivePlayer {
  tracks = new Tracks();
  clock = -Infinity;
  newest = -Infinity;
  finalTime = -Infinity;
  cursor = 0;
  loading = true;
  forgotAt = -Infinity;
  // Smoothed: the feed time that each update brings, and the wall time between updates.
  stepS = 1;
  waitS = 1;

  constructor(feed) {
    this.feed = feed;
  }

  async refresh() {
    const { header, rows } = await askMarks("marks", { feed: this.feed.name, after: this.cursor });
    if (header.generation !== this.feed.generation) return; // the next overview brings a new player
    [this.cursor, this.loading] = [header.cursor, false];
    this.tracks.add(rows);
    if ((header.newest ?? -Infinity) > this.newest) this.advanceTo(header.newest);
    const finalTime = header.final_time ?? -Infinity;
    if (finalTime > this.finalTime || this.newest - this.forgotAt >= FORGET_EVERY_S) {
      this.tracks.forget(this.newest, HISTORY_S, finalTime);
      [this.forgotAt, this.finalTime] = [this.newest, finalTime];
    }
  }

  advanceTo(newest) {
    const nowS = performance.now() / 1000;
    if (newest - this.clock > HISTORY_S / 2) {
      this.clock = newest;
    } else {
      this.stepS += 0.2 * (newest - this.newest - this.stepS);
      this.waitS += 0.2 * (Math.min(nowS - this.updatedS, 3) - this.waitS);
    }
    [this.newest, this.updatedS] = [newest, nowS];
  }

  // The clock runs at the feed's pace about one update behind it, so vehicles glide between known points.
  tick(elapsedS) {
    if (this.clock >= this.newest) return;
    const updatesBehind = (this.newest - this.clock) / this.stepS;
    const pace = (this.stepS / this.waitS) * (0.6 + 0.4 * updatesBehind);
    this.clock = Math.min(this.clock + elapsedS * pace, this.newest);
  }
}

// Points are loaded this far ahead of the clock, which covers a second of the fastest playback.
const AHEAD_S = 16;

// Plays a file, or the past of a live feed.
export class FilePlayer {
  tracks = new Tracks();
  playing = !matchMedia("(prefers-reduced-motion: reduce)").matches;
  speed = 1;
  ranOut = false; // has just played to the end
  // The span of time that `tracks` holds.
  from = Infinity;
  until = -Infinity;
  // The time that the last answer was for.
  answered = NaN;

  constructor(feed) {
    this.feed = feed;
    this.clock = this.wanted = feed.start;
  }

  holds(time) {
    return time <= this.until && time - HISTORY_S >= this.from;
  }

  get loading() {
    return !this.holds(this.wanted) && this.answered !== this.wanted;
  }

  async refresh() {
    const wanted = this.wanted, goesOn = this.holds(wanted);
    if (goesOn && this.until - wanted > 0.75 * AHEAD_S) return;
    if (goesOn && this.until >= this.feed.end) return;
    const from = wanted - HISTORY_S - 1, after = goesOn ? this.until : from;
    const { header, rows } = await askMarks("past", { feed: this.feed.name, after, until: wanted + AHEAD_S });
    if (!goesOn) this.tracks.clear();
    this.tracks.add(rows);
    this.tracks.forget(wanted, HISTORY_S + 1);
    [this.from, this.until, this.answered] = [from, header.until, wanted];
    if (!goesOn) this.clock = wanted; // while the slider is dragged, this shows where it has been
  }

  tick(elapsedS) {
    if (!this.holds(this.wanted)) return;
    if (this.playing) this.wanted = Math.min(this.wanted + elapsedS * this.speed, this.feed.end, this.until);
    this.ranOut = this.wanted >= this.feed.end && (this.playing || this.ranOut);
    if (this.ranOut) this.playing = false;
    this.clock = this.wanted;
  }
}
