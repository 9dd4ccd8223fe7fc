// Numbers and times as the page writes them.

// Times after 2001 are taken for Unix times; smaller ones count from the start of a recording.
const EPOCH_AFTER_S = 1e9;

/** @param {number} number */
export const count = (number) => number.toLocaleString("en");

/** @param {number} number @param {string} noun */
export const counted = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;

/** @param {number | null | undefined} value @param {number} digits @param {string} unit */
export const figure = (value, digits, unit = "") => (value == null ? "–" : `${value.toFixed(digits)}${unit}`);

/** @param {number | null | undefined} share */
export const percent = (share) => figure(share == null ? null : 100 * share, 1, "%");

/** A probability. Only certainty is rounded to 100%. @param {number} share */
export const chance = (share) => `${share < 1 ? Math.min(Math.round(100 * share), 99) : 100}%`;

const COMPASS = ["N", "NE", "E", "SE", "S", "SW", "W", "NW"];
/** @param {number} degrees Clockwise from north. */
export const compass = (degrees) => COMPASS[(Math.round(degrees / 45) + 8) % 8];

/** @param {number} metres */
export const length = (metres) => (metres < 1000 ? `${Math.round(metres)} m` : `${+(metres / 1000).toFixed(2)} km`);

/** @param {number} mps */
export const kmh = (mps) => `${Math.round(mps * 3.6)} km/h`;

/** @param {number} seconds */
export function minutes(seconds) {
  const [h, m, s] = [seconds / 3600, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  const two = (/** @type {number} */ number) => String(number).padStart(2, "0");
  return h ? `${h}:${two(m)}:${two(s)}` : `${m}:${two(s)}`;
}

/** With its day, if that is not the day of `today`. @param {number} time @param {number} today */
export function moment(time, today = time) {
  const [date, other] = [time, today].map((seconds) => new Date(seconds * 1000).toJSON());
  if (!(time > EPOCH_AFTER_S && date)) return Number.isFinite(time) ? `${time.toFixed(1)} s` : "–";
  const day = date.slice(0, 10);
  return `${other?.startsWith(day) ? "" : `${day} `}${date.slice(11, 19)} UTC`;
}

/** Those of the parts that say something, on one line. @param {unknown[]} parts */
export const dotted = (...parts) => parts.filter(Boolean).join(" · ");
