// Between a feed's coordinates and the metres that are drawn: the plane of spaam_core's `Projection`.
// For lon/lat it is the oblique stereographic of WGS 84, by way of the conformal sphere.

/** @import { Pair } from "./types.js" */

const { sin, cos, asin, atan, atan2, atanh, hypot, sinh, asinh, tan, PI } = Math;
const RADIUS_M = 6378137, ECCENTRICITY = 0.0818191908426215, RADIAN = PI / 180;

/** @param {number} lat */
const flattening = (lat) => ECCENTRICITY * atanh(ECCENTRICITY * sin(lat));
/** @param {number} lat */
const conformal = (lat) => atan(sinh(asinh(tan(lat)) - flattening(lat)));

/** @param {number[]} xy Metres, x then y. @returns {Pair[]} */
export const pairsOf = (xy) => Array.from({ length: xy.length / 2 }, (_, at) => [xy[2 * at], xy[2 * at + 1]]);

/**
 * The step of a line that is nearest to a place: the offset of its start, its direction, and how far off it is.
 * @param {number[]} xy @param {Pair} place
 */
export function nearestStep(xy, [x, y]) {
  let best = { at: 0, dx: 0, dy: 0, offM: Infinity };
  for (let at = 0; at + 2 < xy.length; at += 2) {
    const dx = xy[at + 2] - xy[at], dy = xy[at + 3] - xy[at + 1];
    const share = Math.min(Math.max(((x - xy[at]) * dx + (y - xy[at + 1]) * dy) / (dx * dx + dy * dy) || 0, 0), 1);
    const offM = hypot(xy[at] + share * dx - x, xy[at + 1] + share * dy - y);
    if (offM < best.offM) best = { at, dx, dy, offM };
  }
  return best;
}

export class Plane {
  /** @param {Pair} origin @param {boolean} lonlat */
  constructor(origin, lonlat) {
    this.origin = origin;
    this.lonlat = lonlat;
    const lat = lonlat ? origin[1] * RADIAN : 0;
    this.sin0 = sin(conformal(lat));
    this.cos0 = cos(conformal(lat));
    this.diameter = (2 * RADIUS_M * cos(lat)) / Math.sqrt(1 - (ECCENTRICITY * sin(lat)) ** 2) / this.cos0;
  }

  /** @param {Pair} position @returns {Pair} */
  toMetres([first, second]) {
    const { origin, sin0, cos0 } = this;
    if (!this.lonlat) return [first - origin[0], second - origin[1]];
    const east = (first - origin[0]) * RADIAN, lat = conformal(second * RADIAN);
    const scale = this.diameter / (1 + sin0 * sin(lat) + cos0 * cos(lat) * cos(east));
    return [scale * cos(lat) * sin(east), scale * (cos0 * sin(lat) - sin0 * cos(lat) * cos(east))];
  }

  /** Rounded to about a centimetre. @param {Pair} metres @returns {Pair} */
  fromMetres([x, y]) {
    const { origin, sin0, cos0 } = this;
    if (!this.lonlat) return [+(x + origin[0]).toFixed(2), +(y + origin[1]).toFixed(2)];
    const reach = hypot(x, y) || 1e-9, arc = 2 * atan(reach / this.diameter);
    const sphere = asin(cos(arc) * sin0 + (y * sin(arc) * cos0) / reach);
    let lat = sphere;
    for (let round = 0; round < 5; round++) lat = atan(sinh(asinh(tan(sphere)) + flattening(lat)));
    const lon = origin[0] + atan2(x * sin(arc), reach * cos0 * cos(arc) - y * sin0 * sin(arc)) / RADIAN;
    return [+(lon - 360 * Math.round(lon / 360)).toFixed(7), +(lat / RADIAN).toFixed(7)];
  }

  /** @param {Pair} metres */
  text(metres) {
    return this.fromMetres(metres).map((value) => value.toFixed(this.lonlat ? 6 : 1)).join(", ");
  }

  /**
   * The places that two typed numbers may mean, the nearest first: web maps put the latitude first.
   * @param {string} text
   */
  parse(text) {
    const number = String.raw`([-+]?\d+(?:\.\d+)?)°?\s*([NSEW]?)`;
    const match = text.replaceAll("−", "-").match(new RegExp(String.raw`^\W*?${number}[\s,;]+${number}\W*$`, "i"));
    if (!match) return [];
    const [a, b] = [1, 3].map((at) => Number(match[at]) * (/[SW]/i.test(match[at + 1]) ? -1 : 1));
    /** @type {Pair[]} */
    const readings = this.lonlat ? [[a, b], [b, a]] : [[a, b]];
    return readings
      .filter(([lon, lat]) => !this.lonlat || (Math.abs(lon) <= 360 && Math.abs(lat) <= 90))
      .map((position) => this.toMetres(position))
      .filter((place) => place.every(Number.isFinite))
      .sort((one, other) => hypot(...one) - hypot(...other));
  }
}
