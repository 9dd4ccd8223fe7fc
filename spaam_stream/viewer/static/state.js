// What the page shows now, and the few ways to change that which several panels share.

/** @import { Box, Branch, Edit, Feed, Figure, Life, Overview, Pair, Sighting } from "./types.js" */

import { Camera } from "./camera.js";
import { choice, input } from "./dom.js";
import { Plane } from "./plane.js";
import { FilePlayer, LivePlayer } from "./players.js";
import { Streets } from "./streets.js";
import { moment } from "./words.js";

// A place that is gone to is shown at least this large.
const CLOSE_PX_PER_M = 1.5;

export const camera = new Camera();

export const state = {
  /** @type {Overview} */
  overview: { live: true, notice: "", feeds: [], rules_version: "", background: null, instance: 0 },
  /** When the overview came, by `performance.now()`. */
  heardMs: 0,
  offline: false,
  /** Why the tracks for the time on the map have not come. */
  loadProblem: "",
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
  /** The selected track's other likely origins and destinations. @type {Branch[]} */
  branches: [],
  /** Changes to the rules that only this page holds. @type {Edit[]} */
  unsaved: [],
  /** What is being drawn, or is open in the form. @type {Figure | undefined} */
  sketch: undefined,
  /** A street or place that was asked for. @type {{lines?: number[][], place?: Pair} | undefined} */
  pin: undefined,
  /** Where the mouse is on the map, in pixels. @type {Pair | undefined} */
  cursor: undefined,
};

/** "feed" is told whenever all must be loaded anew, and "switch" before it if that is for another feed. */
/** @typedef {"feed" | "switch" | "selection" | "time" | "tab"} Topic */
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

export const canGoLive = () => state.overview.live && state.feed !== undefined;
export const isRewound = () => canGoLive() && state.player instanceof FilePlayer;

/** @param {bigint | null} id */
export function select(id) {
  if (id === state.selected) return;
  Object.assign(state, { selected: id, life: undefined, branches: [] });
  input("follow").checked = false;
  announce("selection");
}

/** Pause at a time. If nothing is held for it, the page stays there and says so. @param {number} time */
export function revisit(time, playing = false) {
  const { feed } = state;
  if (!feed) return;
  const player = state.player instanceof FilePlayer ? state.player : new FilePlayer(feed);
  if (player !== state.player) player.clock = time;
  state.player = Object.assign(player, { wanted: time, playing, ranOut: false, speed: Number(choice("speed").value) });
  announce("time");
}

/** Go to the nearest time that is held. @param {number} time @param {boolean} playing */
export function seek(time, playing) {
  if (state.feed) revisit(Math.min(Math.max(time, state.feed.start), state.feed.end), playing);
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
