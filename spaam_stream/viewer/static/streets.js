// The map's roads: their names on the map, by search and under a place, and how far they reach.

/** @import { Box, Pair, Roads, View } from "./types.js" */

import { FREE, ROAD, Room } from "./room.js";

const FONT = "11px system-ui, sans-serif";
const NAMES_FROM_PX_PER_M = 0.3;
const SAME_NAME_APART_PX = 420, MAX_LABELS = 150;
const NAME_AT_SHARES = [0.5, 0.35, 0.65, 0.2, 0.8];
const LANE_M = 3.5, NEAR_M = 30;
// A map is fitted whole unless it is this much wider than the traffic, as a whole region's would be.
const WHOLE_MAP_FACTOR = 4, WHOLE_MAP_M = 3000;

/** Without case or accents. @param {string} text */
const plain = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toUpperCase();

/** @param {Box} a @param {Box} b @returns {Box} */
const union = (a, b) => [Math.min(a[0], b[0]), Math.min(a[1], b[1]), Math.max(a[2], b[2]), Math.max(a[3], b[3])];
/** @param {Box} a @param {Box} b */
const meet = (a, b) => a[0] <= b[2] && b[0] <= a[2] && a[1] <= b[3] && b[1] <= a[3];
/** @param {Box} box */
const side = (box) => Math.max(box[2] - box[0], box[3] - box[1]);

export class Streets {
  /** @param {Roads} roads */
  constructor(roads = { xy: new Float32Array(), offsets: new Uint32Array(1), lanes: new Uint8Array(), names: [] }) {
    this.roads = roads;
    this.boxes = Array.from(roads.lanes, (_, road) => {
      const line = this.line(road);
      /** @type {Box} */
      let box = [line[0], line[1], line[0], line[1]];
      for (let at = 2; at < line.length; at += 2) box = union(box, [line[at], line[at + 1], line[at], line[at + 1]]);
      return box;
    });
    this.extent = this.boxes.length ? this.boxes.reduce(union) : undefined;
    /** Those with a name, the widest first. */
    this.named = [...roads.names.keys()].filter((road) => roads.names[road]).sort((a, b) => roads.lanes[b] - roads.lanes[a]);
    this.spellings = [...new Set(roads.names)].filter(Boolean).map((name) => [name, plain(name)]);
  }

  /** @param {number} road */
  line(road) {
    return this.roads.xy.subarray(2 * this.roads.offsets[road], 2 * this.roads.offsets[road + 1]);
  }

  /** The traffic's box, grown so that it cuts off none of the roads that it lies on. @param {Box} traffic */
  around(traffic) {
    const mostM = Math.max(WHOLE_MAP_FACTOR * side(traffic), WHOLE_MAP_M);
    const whole = union(traffic, this.extent ?? traffic);
    if (side(whole) <= mostM) return whole;
    return this.boxes.filter((box) => meet(box, traffic) && side(box) <= mostM).reduce(union, traffic);
  }

  /** Names that hold this text, those that begin with it first. @param {string} text */
  search(text) {
    const wanted = plain(text);
    return this.spellings
      .filter(([, spelt]) => spelt.includes(wanted))
      .sort((a, b) => a[1].indexOf(wanted) - b[1].indexOf(wanted) || a[1].length - b[1].length)
      .map(([name]) => name);
  }

  /** @param {string} name */
  linesOf(name) {
    return this.named.filter((road) => this.roads.names[road] === name).map((road) => [...this.line(road)]);
  }

  /** The nearest street's name, or "" if none is near. @param {Pair} place */
  nameAt([x, y]) {
    let name = "", nearest = NEAR_M;
    for (const road of this.named) {
      const box = this.boxes[road];
      if (x < box[0] - nearest || x > box[2] + nearest || y < box[1] - nearest || y > box[3] + nearest) continue;
      const line = this.line(road);
      for (let at = 2; at < line.length; at += 2) {
        const dx = line[at] - line[at - 2], dy = line[at + 1] - line[at - 1];
        const px = x - line[at - 2], py = y - line[at - 1];
        const along = Math.min(Math.max((px * dx + py * dy) / (dx * dx + dy * dy || 1), 0), 1);
        const distance = Math.hypot(px - along * dx, py - along * dy);
        if (distance < nearest) [name, nearest] = [this.roads.names[road], distance];
      }
    }
    return name;
  }

  /**
   * Each name beside its road, clear of other roads where it can be, and of the texts. Returns how many were written.
   * @param {CanvasRenderingContext2D} context @param {View} view @param {Record<string, string>} colours @param {Box[]} texts
   */
  paintNames(context, view, colours, texts) {
    const { scale, left, top, width, height } = view;
    if (scale < NAMES_FROM_PX_PER_M) return 0;
    /** @type {Box} */
    const shown = [(60 - left) / scale, (top - height + 40) / scale, (width - 60 - left) / scale, (top - 40) / scale];
    const roads = this.named.filter((road) => meet(this.boxes[road], shown)), room = new Room(view);
    for (const road of roads) room.addRoad(this.roads.names[road], this.line(road));
    for (const box of texts) room.addText(box);
    /** @type {{name: string, x: number, y: number, reach: number}[]} */
    const labels = [];
    Object.assign(context, { font: FONT, textAlign: "center", textBaseline: "middle", lineJoin: "round" });
    Object.assign(context, { fillStyle: colours.street, strokeStyle: colours.ground, lineWidth: 3 });
    // A name crosses another road only if it has found no free place.
    for (const [road, worst] of [FREE, ROAD].flatMap((allowed) => roads.map((each) => [each, allowed]))) {
      if (labels.length >= MAX_LABELS) break;
      const name = this.roads.names[road];
      if (worst === ROAD && labels.some((other) => other.name === name)) continue;
      const reach = context.measureText(name).width / 2 + 8;
      const aside = ((Math.min(this.roads.lanes[road], 6) + 0.5) * LANE_M * scale) / 2 + 9;
      const places = this.middleSteps(road, shown).map(({ x, y, dx, dy }) => {
        // On the right of its direction, which for most dual carriageways is the outside.
        const share = aside / Math.hypot(dx, dy);
        return { name, reach, x: left + scale * x + share * dy, y: top - scale * y + share * dx, angle: Math.atan(-dy / dx) };
      });
      const label = places.find((place) => room.under(name, place) <= worst);
      if (!label) continue;
      const crowds = labels.some((other) => {
        return Math.hypot(other.x - label.x, other.y - label.y) < (other.name === name ? SAME_NAME_APART_PX : other.reach + reach);
      });
      if (crowds) continue;
      labels.push(label);
      context.save();
      context.translate(label.x, label.y);
      context.rotate(label.angle);
      context.strokeText(name, 0, 0);
      context.fillText(name, 0, 0);
      context.restore();
    }
    return labels.length;
  }

  /** A few of a road's steps whose own middles are in the box, from its middle outwards. @param {number} road @param {Box} box */
  middleSteps(road, box) {
    const line = this.line(road), steps = [];
    for (let at = 2; at < line.length; at += 2) {
      const dx = line[at] - line[at - 2], dy = line[at + 1] - line[at - 1];
      const x = line[at] - dx / 2, y = line[at + 1] - dy / 2;
      if ((dx || dy) && meet([x, y, x, y], box)) steps.push({ x, y, dx, dy });
    }
    const chosen = [];
    for (const share of steps.length ? NAME_AT_SHARES : []) chosen.push(steps[Math.floor(share * steps.length)]);
    return [...new Set(chosen)];
  }
}
