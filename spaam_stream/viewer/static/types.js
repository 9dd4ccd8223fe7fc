// What the server's routes answer (routes.py), and the shapes that the modules share.

/** @typedef {[number, number]} Pair */
/** @typedef {[left: number, bottom: number, right: number, top: number]} Box */

/**
 * A place on screen is [left + scale * x, top - scale * y].
 * @typedef {{scale: number, width: number, height: number, left: number, top: number, density: number}} View
 */

/**
 * @typedef {object} Feed
 * @property {string} name
 * @property {"live" | "silent" | "ended" | "archived" | "file"} state
 * @property {number} generation Changes when its clock or its plane does.
 * @property {boolean} lonlat
 * @property {Pair} origin
 * @property {string[]} classes By their numbers in the marks. The first is "".
 * @property {Box} bounds_m
 * @property {number} start
 * @property {number} end
 * @property {number} [tracks]
 * @property {number} [points]
 * @property {number} [effort]
 * @property {number} [full_effort]
 * @property {number} [silent_s]
 * @property {number | null} [frame_rate_hz]
 * @property {number | null} [final_lag_s]
 * @property {number | null} [doubtful_share]
 * @property {Record<string, number>} [sensor]
 */

/**
 * @typedef {object} Overview
 * @property {boolean} live
 * @property {boolean} [archive]
 * @property {string} notice
 * @property {Feed[]} feeds
 * @property {string} rules_version
 * @property {string | null} background
 */

/**
 * Road `k` has the vertices from `offsets[k]` up to `offsets[k + 1]`.
 * @typedef {{xy: Float32Array, offsets: Uint32Array, lanes: Uint8Array, names: string[], problem?: string}} Roads
 */

/**
 * A track's points, as columns.
 * @typedef {object} Life
 * @property {number[]} time
 * @property {number[]} path Metres, x then y.
 * @property {number[]} speed_mps
 * @property {number[]} heading_deg
 * @property {(number | null)[]} confidence
 * @property {string[]} detection_id
 * @property {number[]} doubtful The points that a doubtful link leads to.
 * @property {Pair[]} stops The first and last point of each.
 * @property {string} class
 * @property {number} distance_m
 * @property {number} final How many of the points are.
 * @property {boolean} from_start
 * @property {string | null} end_reason Null until it ends.
 * @property {boolean} waiting
 */

/**
 * One frame. `xy` holds the tracked detections and then the others, if they were asked for.
 * @typedef {{time: number | null, footprint: number[][], tracked: number, untracked: number, xy: Float32Array}} Sighting
 */

/** @typedef {{name: string, events: string[], line: boolean, outlines: Pair[][], problem: string}} Rule */
/** @typedef {{rules: Rule[], file: string | null, editable: boolean, problem: string, document?: object}} Rulebook */

/**
 * A zone, line or area on the plane: each outline is metres, x then y.
 * @typedef {{name: string, closed: boolean, outlines: number[][]}} Figure
 */

/**
 * @typedef {object} Happening An event, under another name than the browser's own.
 * @property {string} id
 * @property {string} kind
 * @property {string} rule
 * @property {string | null} track_id
 * @property {number} time
 * @property {Pair} position
 * @property {number} confidence
 * @property {string | null} direction
 * @property {number | null} speed
 * @property {string | null} track_class
 * @property {number | null} duration_s
 * @property {number | null} count
 */

/** @typedef {{feed: string | null, reason: string, detail: string, partition: number, offset: number, value: string}} DeadLetter */

export {};
