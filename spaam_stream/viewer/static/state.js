// What the page shows now, and the few ways to change that which several panels share.

/** @import { Box, Feed, Figure, Life, Overview, Pair, Sighting } from "./types.js" */

import { Camera } from "./camera.js";
import { choice, input, toast } from "./dom.js";
import { Plane } from "./plane.js";
import { FilePlayer, LivePlayer } from "./players.js";
import { Streets } from "./streets.js";
import { moment } from "./words.js";

// A place that is gone to is shown at least this large.
const CLOSE_PX_PER_M = 1.5;

export const camera = new Camera();

export const state = {
  /** @type {Overview} */
  overview: { live: true, notice: "", feeds: [], rules_version: "", background: null },
  /** When the overview came, by `performance.now()`. */
  heardMs: 0,
  offline: false,
  /** @type {Feed | undefined} */
  feed: undefined,
  plane: new Plane([0, 0], false),
  streets: new Streets(),
  /** @type {LivePlayer | FilePlayer | undefined} */
  player: undefined,
  /** @type {bigint | null} */
  selected: null,
  /** Of the selected track: undefined while it loads, and null if there is no such track. @type {Life | null | undefined} */
  life: undefined,
  /** @type {Sighting | undefined} */
  sighting: undefined,
  /** @type {Figure[]} */
  rules: [],
  /** @type {Figure | undefined} */
  area: undefined,
  /** What is being drawn, or waits for its name. @type {Figure | undefined} */
  sketch: undefined,
  /** A street or place that was asked for. @type {{lines?: number[][], place?: Pair} | undefined} */
  pin: undefined,
  /** Where the mouse is on the map, in pixels. @type {Pair | undefined} */
  cursor: undefined,
};

/** @typedef {"feed" | "selection" | "time" | "tab"} Topic */
const news = new EventTarget();

/** @param {Topic} topic @param {() => void} listener */
export const on = (topic, listener) => news.addEventListener(topic, listener);
/** @param {Topic} topic */
export const announce = (topic) => news.dispatchEvent(new Event(topic));

/** The feed time on the map. */
export const clock = () => {
  const time = state.player instanceof FilePlayer ? state.player.wanted : state.player?.clock;
  return Number.isFinite(time) ? Number(time) : (state.feed?.end ?? 0);
};

/** @param {number} time */
export const when = (time) => moment(time, state.feed?.end);

export const canGoLive = () => state.overview.live && state.feed !== undefined && state.feed.state !== "archived";
export const isRewound = () => canGoLive() && state.player instanceof FilePlayer;

/** @param {bigint | null} id */
export function select(id) {
  if (id === state.selected) return;
  Object.assign(state, { selected: id, life: undefined });
  input("follow").checked = false;
  announce("selection");
}

/** @param {number} time @param {boolean} playing */
export function seek(time, playing = false) {
  const { feed } = state;
  if (!feed) return;
  const player = state.player instanceof FilePlayer ? state.player : new FilePlayer(feed);
  const wanted = Math.min(Math.max(time, feed.start), feed.end);
  if (player !== state.player) player.clock = wanted;
  state.player = Object.assign(player, { wanted, playing, ranOut: false, speed: Number(choice("speed").value) });
  announce("time");
}

/** Pause at a time that a list or a link names. @param {number} time */
export function revisit(time) {
  const { feed, overview } = state;
  if (feed && time < feed.start - 1) {
    const advice = overview.live && !overview.archive ? " To go further back, start the viewer with --archive." : "";
    toast(`The tracks reach back only to ${when(feed.start)}.${advice}`);
  }
  seek(time);
}

export function goLive() {
  if (!canGoLive() || state.player instanceof LivePlayer) return;
  state.player = new LivePlayer(state.feed);
  announce("time");
}

/** @param {Pair} place */
export function lookAt([x, y]) {
  input("follow").checked = false;
  Object.assign(camera, { x, y, scale: Math.max(camera.scale, CLOSE_PX_PER_M), steered: true });
}

/** @param {number[][]} lines Each is metres, x then y. */
export function frameLines(lines) {
  /** @type {Box} */
  const box = [Infinity, Infinity, -Infinity, -Infinity];
  for (const line of lines) {
    line.forEach((value, at) => {
      box[at % 2] = Math.min(box[at % 2], value);
      box[2 + (at % 2)] = Math.max(box[2 + (at % 2)], value);
    });
  }
  if (!box.every(Number.isFinite)) return;
  input("follow").checked = false;
  camera.fit(box);
  camera.steered = true;
}

export const sceneBox = () => state.feed && state.streets.around(state.feed.bounds_m);

export function fitScene() {
  const box = sceneBox();
  input("follow").checked = false;
  if (box) camera.fit(box);
}
