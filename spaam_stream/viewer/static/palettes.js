// What the colours of trails and vehicles mean, and the legend that says so.

import { $, choice, input, make, setItems, setShown } from "./dom.js";
import { FLAGS, SPEED } from "./tracks.js";
import { CLASS_SHIFT, CONFIDENCE_SHIFT, DOUBTFUL, FINAL } from "./wire.js";

const NAMES = "ground road street final provisional doubtful vehicle unseen stopped selected branch rule footprint tracked untracked";
const style = getComputedStyle(document.documentElement);
export const colours = Object.fromEntries(NAMES.split(" ").map((name) => [name, style.getPropertyValue(`--${name}`)]));

// Speed's rise in lightness, and those of classes are Okabe and Ito's, so both suit colour-blind eyes.
const SPEED_COLOURS = ["#8a63e0", "#3f93e0", "#2fc4ae", "#a5e05a", "#fff7b0"];
const CLASS_COLOURS = ["#56b4e9", "#e69f00", "#009e73", "#f0e442", "#cc79a7", "#d55e00", "#0072b2"];
const SPEEDS_KMH = [10, 30, 50, 80];
const UNKNOWN_PERCENT = 255;

/**
 * `shade` gives the place in `key` of the point at an offset in a track's array. Later ones lie on top.
 * @typedef {object} Palette
 * @property {[label: string, colour: string][]} key
 * @property {(points: number[], at: number) => number} shade
 * @property {boolean[]} [hidden]
 */

/** @param {string} name */
export const isShown = (name) => input(`show-${name}`).checked;

/** @type {Record<string, (classes: string[]) => Palette>} */
const PALETTES = {
  status() {
    const doubts = isShown("doubtful") ? DOUBTFUL : 0;
    return {
      key: [["Final", colours.final], ["Provisional", colours.provisional], ["Doubtful link", colours.doubtful]],
      hidden: [!isShown("final"), !isShown("provisional")],
      shade: (points, at) => (points[at + FLAGS] & doubts ? 2 : points[at + FLAGS] & FINAL ? 0 : 1),
    };
  },
  speed: () => ({
    key: SPEED_COLOURS.map((colour, band) => {
      const [from, to] = [SPEEDS_KMH[band - 1] ?? 0, SPEEDS_KMH[band]];
      return [to ? `${from}–${to} km/h` : `Over ${from} km/h`, colour];
    }),
    shade(points, at) {
      let band = 0;
      while (band < SPEEDS_KMH.length && points[at + SPEED] * 3.6 >= SPEEDS_KMH[band]) band++;
      return band;
    },
  }),
  class(classes) {
    const named = classes.slice(1, 1 + CLASS_COLOURS.length);
    /** @type {Palette["key"]} */
    const key = named.map((name, number) => [name, CLASS_COLOURS[number]]);
    return {
      key: [[named.length < classes.length - 1 ? "Other or none" : "No class", colours.unseen], ...key],
      shade(points, at) {
        const number = points[at + FLAGS] >> CLASS_SHIFT;
        return number <= named.length ? number : 0;
      },
    };
  },
  confidence: () => ({
    key: [["Not known", colours.unseen], ["0.95–1", "#3f7fe0"], ["0.8–0.95", "#9fd4ff"], ["0.5–0.8", "#fff0b0"], ["Under 0.5", colours.doubtful]],
    shade(points, at) {
      const percent = (points[at + FLAGS] >> CONFIDENCE_SHIFT) & 255;
      return percent === UNKNOWN_PERCENT ? 0 : points[at + FLAGS] & DOUBTFUL ? 4 : percent < 80 ? 3 : percent < 95 ? 2 : 1;
    },
  }),
};

/** Reads the legend's controls, and draws its key to match. @param {string[]} classes */
export function readOptions(classes) {
  const by = choice("colour").value, palette = PALETTES[by](classes), byStatus = by === "status";
  setShown($("status-key"), byStatus);
  setShown($("key"), !byStatus);
  setItems($("key"), byStatus ? [] : palette.key, ([label, colour]) => {
    const swatch = Object.assign(make("i"), { className: "line" });
    swatch.style.background = colour;
    return [swatch, label];
  });
  const [stopped, unseen, names, rules, footprint, background, detections] =
    ["stopped", "unseen", "names", "rules", "footprint", "background", "detections"].map(isShown);
  const trailS = Number(choice("trail").value);
  return { palette, byStatus, trailS, stopped, unseen, names, rules, footprint, background, detections };
}
