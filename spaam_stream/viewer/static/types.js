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
 * @property {"live" | "silent" | "behind" | "refused" | "ended" | "archived" | "file"} state
 * @property {number} generation Changes when its clock or its plane does.
 * @property {boolean} placed False while it has had no detection, so that its plane is not known.
 * @property {boolean} [mirrored] Whether its y is shown negated, as that of an image is.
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
 * @property {number} [waiting_s] How long a frame has waited for the service.
 * @property {boolean} [empty_frames]
 * @property {string[]} [advice]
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
 * @property {boolean} [kafka_away]
 * @property {string} [frames_problem]
 * @property {number} instance Changes when the viewer is restarted.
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
 * @property {(number | null)[]} same_vehicle The chance that it is the vehicle of the first point.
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

/**
 * Another track that the selected vehicle may have been or become. `path` leads from the selected track to
 * that one's far end, and it takes over at `time`.
 * @typedef {{side: "origin" | "destination", track_id: string, probability: number, time: number, path: number[]}} Branch
 */

/**
 * @typedef {object} Rule
 * @property {string} name
 * @property {string} version
 * @property {string[]} events
 * @property {string[]} tracks The ids that it watches.
 * @property {boolean} line
 * @property {Pair[][]} outlines
 * @property {number[]} [rings] How many of the outlines each polygon has.
 * @property {Record<string, unknown>} properties
 * @property {string} problem
 */

/** @typedef {Record<string, [kind: "text" | "number" | "flag" | "list", help: string, limits: Pair | null]>} Fields */
/** @typedef {{rules: Rule[], fields: Fields, file: string | null, editable: boolean, problem: string}} Rulebook */
/** @typedef {{name?: string, seen?: string, properties?: Record<string, unknown>, geometry?: object, remove?: boolean}} Edit */

/**
 * A zone, line or area on the plane: each outline is metres, x then y.
 * @typedef {{name: string, closed: boolean, outlines: number[][], rings?: number[], mirrored?: boolean}} Figure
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
 * @property {number | null} inside
 * @property {string | null} from_rule
 * @property {number | null} watched_probability
 * @property {"early" | "confirmed" | "withdrawn" | null} status
 */

/**
 * The dead letters of one feed and reason. The first is quoted.
 * @typedef {{feed: string | null, reason: string, count: number, age_s: number, detail: string, partition: number, offset: number, value: string}} Refusals
 */

export {};
