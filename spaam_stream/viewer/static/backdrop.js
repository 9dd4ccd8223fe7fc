// The user's own background, which the server cuts into square tiles of the feed's plane.

/** @import { View } from "./types.js" */

import { ask } from "./wire.js";

const TILE_PX = 256, MAX_LEVEL = 20, MAX_TILES = 400;
// A browser has six connections to a server, and the tracks must get through too.
const AT_ONCE = 2;
// How many levels up a coarser tile is looked for, to stand in while one loads.
const STAND_IN_LEVELS = 4;
const RETRY_MS = 5000;
// Dimmed, so that the tracks stand out.
const OPACITY = 0.62;

/** @typedef {[level: number, column: number, row: number]} Address A tile is 2 ** level metres wide. */

export class Backdrop {
  /** Null where the background does not reach. The oldest first. @type {Map<string, ImageBitmap | null>} */
  tiles = new Map();
  /** @type {Address[]} */
  wanted = [];
  /** @type {Set<string>} */
  loading = new Set();
  /** Changes whenever there is more to paint. */
  version = 0;
  problem = "";

  /** @param {string} feed */
  constructor(feed) {
    this.feed = feed;
  }

  /** @param {CanvasRenderingContext2D} context @param {View} view */
  paint(context, { scale, left, top, width, height, density }) {
    const level = Math.min(Math.max(Math.round(Math.log2(TILE_PX / scale)), 0), MAX_LEVEL), sidePx = 2 ** level * scale;
    // Edges on whole pixels leave no seams.
    const snap = (/** @type {number} */ px) => Math.round(px * density) / density;
    this.wanted = [];
    context.globalAlpha = OPACITY;
    for (let column = Math.floor(-left / sidePx); left + column * sidePx < width; column++) {
      for (let row = Math.floor((top - height) / sidePx); top - row * sidePx > 0; row++) {
        const x = snap(left + column * sidePx), y = snap(top - (row + 1) * sidePx);
        const wide = snap(left + (column + 1) * sidePx) - x, high = snap(top - row * sidePx) - y;
        if (!this.tiles.has(String([level, column, row]))) this.wanted.push([level, column, row]);
        for (let up = 0; up <= STAND_IN_LEVELS; up++) {
          const tile = this.tiles.get(String([level + up, column >> up, row >> up]));
          if (tile === undefined) continue;
          const part = TILE_PX >> up, last = (1 << up) - 1;
          if (tile) context.drawImage(tile, (column & last) * part, (last - (row & last)) * part, part, part, x, y, wide, high);
          break;
        }
      }
    }
    context.globalAlpha = 1;
    while (this.loading.size < AT_ONCE && this.wanted.length) this.load();
  }

  async load() {
    const address = this.wanted.shift(), key = String(address);
    if (!address || this.loading.has(key)) return;
    this.loading.add(key);
    try {
      const [level, column, row] = address;
      const picture = await (await ask("tile", { feed: this.feed, level, column, row })).blob();
      this.tiles.set(key, picture.size ? await createImageBitmap(picture) : null);
      this.problem = "";
    } catch (error) {
      this.problem = `The background cannot be shown: ${error instanceof Error ? error.message : error}`;
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    }
    for (const [old, tile] of this.tiles) {
      if (this.tiles.size <= MAX_TILES) break;
      tile?.close();
      this.tiles.delete(old);
    }
    this.loading.delete(key);
    this.version++; // The next painting asks for the next tiles.
  }
}
