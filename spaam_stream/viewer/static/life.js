// The selected track's whole life: its facts at the time on the map, its charts and its timeline.

/** @import { Branch, Life, Pair } from "./types.js" */

import { $, find, input, row, saveFile, setFacts, setItems, setShown, setText, toast } from "./dom.js";
import { nearestStep } from "./plane.js";
import { poll } from "./polling.js";
import { camera, clock, frameLines, lookAt, on, revisit, select, state, when } from "./state.js";
import { isOpen } from "./tabs.js";
import { ask, askJson } from "./wire.js";
import { chance, compass, counted, figure, kmh, length, minutes } from "./words.js";

/** @type {Record<string, string>} */
const ENDS = {
  left: "Left the view",
  lost: "Lost",
  stopped: "Stopped for too long",
  closed: "Ended with its feed",
};
// The charts' own units.
const WIDTH = 300, HEIGHT = 50, MARGIN = 4;
// A step of a stop that takes longer than this is one through which the vehicle stood unseen.
const GAP_S = 4;
const MAX_DOUBTS_LISTED = 50;
const BRANCH_PICK_PX = 12;

const charts = ["speed-chart", "confidence-chart"].map((id) => find(id, SVGSVGElement));
/** @type {((life: Life) => void) | undefined} */
let whenLoaded;
/** @type {Life | undefined} */
let drawn;

/** @param {Life} life @param {number} point @returns {Pair} */
const placeOf = ({ path }, point) => [path[2 * point], path[2 * point + 1]];
/** @param {Life} life @param {number} time */
const pointAt = (life, time) => Math.max(life.time.findLastIndex((own) => own <= time), 0);
/** @param {Life} life */
const spanOf = ({ time }) => time[time.length - 1] - time[0];
/** @param {Life} life @param {number} time */
const chartX = (life, time) => (WIDTH * (time - life.time[0])) / (spanOf(life) || 1);
/** @param {SVGSVGElement} chart @param {string} part @param {string} path */
const setPath = (chart, part, path) => chart.querySelector(`.${part}`)?.setAttribute("d", path);

/** @param {Life} life @param {number} point */
function goTo(life, point) {
  revisit(life.time[point]);
  lookAt(placeOf(life, point));
  input("follow").checked = true;
}

/** Select a track and show its whole path, or where it was at a time. @param {bigint} id @param {number} [time] */
export function reveal(id, time) {
  select(id);
  whenLoaded = (life) => (time === undefined ? frameLines([life.path]) : goTo(life, pointAt(life, time)));
  wake();
}

const wake = poll(async () => {
  const { feed, selected, life: known } = state;
  if (!feed || selected === null || (known && known.end_reason !== null && !whenLoaded)) return;
  /** @type {Life | null} */
  const life = await askJson("track", { feed: feed.name, id: selected });
  if (selected !== state.selected || feed.generation !== state.feed?.generation) return;
  state.life = life;
  if (!known?.final) wakeBranches();
  if (life) whenLoaded?.(life);
  whenLoaded = undefined;
}, 700);

// They are those of the vehicle that is this track at the time on the map.
const wakeBranches = poll(async () => {
  const { feed, selected, life } = state;
  if (!feed || !life?.final) return;
  /** @type {Branch[]} */
  const branches = await askJson("branches", { feed: feed.name, id: selected, near: clock() });
  if (selected !== state.selected || feed.generation !== state.feed?.generation) return;
  if (JSON.stringify(branches) !== JSON.stringify(state.branches)) state.branches = branches;
}, 3000);

/** Goes to where the other track takes over. @param {Branch} branch */
const followBranch = ({ track_id: id, time }) => reveal(BigInt(id), time);

/** Returns whether a branch runs there. @param {Pair} place */
export function followBranchAt(place) {
  const offM = (/** @type {Branch} */ { path }) => nearestStep(path, place).offM;
  const [nearest] = state.branches.filter((branch) => offM(branch) * camera.scale < BRANCH_PICK_PX).sort((a, b) => offM(a) - offM(b));
  if (nearest) followBranch(nearest);
  return nearest !== undefined;
}

function listBranches() {
  setShown($("other-ways"), state.branches.length > 0);
  setItems($("branches"), state.branches, (branch) => {
    const title = `${branch.side === "origin" ? "Came as" : "Went on as"} track ${branch.track_id}`;
    const detail = state.streets.nameAt([branch.path.at(-2) ?? 0, branch.path.at(-1) ?? 0]);
    return [row({ kind: "branch", title, detail, time: chance(branch.probability) }, () => followBranch(branch))];
  }, ({ side, track_id: id, probability, time }) => `${side} ${id} ${chance(probability)} ${time}`);
}

/**
 * @param {Life} life @param {SVGSVGElement} chart @param {(number | null)[]} values @param {number} most
 * @param {Pair[]} bands @param {Set<number>} rests The points after which the curve lies at zero.
 */
function drawChart(life, chart, values, most, bands, rests = new Set(), part = "curve") {
  const x = (/** @type {number} */ point) => chartX(life, life.time[point]).toFixed(1);
  const y = (/** @type {number} */ value) => (HEIGHT - MARGIN - ((HEIGHT - 2 * MARGIN) * value) / most).toFixed(1);
  const corners = values.flatMap((value, point) => {
    const atRest = rests.has(point) ? `V${y(0)}H${x(point + 1)}` : "";
    return value === null ? [] : [`${x(point)} ${y(value)}${atRest}`];
  });
  setPath(chart, part, corners.length ? `M${corners.join("L")}` : "");
  setPath(chart, "bands", bands.map(([first, last]) => `M${x(first)} 0H${x(last)}V${HEIGHT}H${x(first)}z`).join(""));
}

/** @param {Life} life */
function drawLife(life) {
  const { time, stops, doubtful } = life, last = time.length - 1;
  const topMps = life.speed_mps.reduce((most, speed) => Math.max(most, speed), 0);
  const standing = stops.flatMap(([first, end]) => Array.from({ length: end - first }, (_, step) => first + step));
  const unseen = new Set(standing.filter((point) => time[point + 1] - time[point] > GAP_S));
  drawChart(life, charts[0], life.speed_mps, Math.max(topMps, 1), stops, unseen);
  /** @type {Pair[]} */
  const doubts = doubtful.map((point) => [Math.max(point - 1, 0), point]);
  drawChart(life, charts[1], life.confidence, 1, doubts, undefined, "links");
  drawChart(life, charts[1], life.same_vehicle, 1, doubts);
  const atEnd = life.same_vehicle[last];
  setText($("same-at-end"), atEnd === null ? "not known" : `${chance(atEnd)} at the end`);
  setText($("speed-top"), `up to ${kmh(topMps)}`);
  setText($("life-first"), when(time[0]));
  setText($("life-last"), when(time[last]));
  setText($("origin"), life.from_start ? "Go to origin" : "Go to earliest");
  setShown($("download-geojson"), state.plane.lonlat);
  const ending = life.end_reason === null ? (life.waiting ? "Standing, unseen" : "") : (ENDS[life.end_reason] ?? "Last seen");
  const moments = [
    { kind: "origin", title: life.from_start ? "First seen" : "Earliest point held", point: 0 },
    ...stops.map(([point, end]) => ({ kind: "stop", title: `Stopped for ${minutes(time[end] - time[point])}`, point })),
    ...doubtful.slice(0, MAX_DOUBTS_LISTED).map((point) => {
      return { kind: "doubtful", title: `Doubtful link, ${figure(life.confidence[point], 2)}`, point };
    }),
    ...(ending ? [{ kind: "end", title: ending, point: last }] : []),
  ].sort((a, b) => a.point - b.point);
  setItems($("moments"), moments, ({ point, ...told }) => {
    const more = { detail: state.streets.nameAt(placeOf(life, point)), time: when(time[point]) };
    return [row({ ...told, ...more }, () => goTo(life, point))];
  }, ({ title, point }) => `${state.selected} ${title} ${time[point]}`);
}

/** @param {Life} life @param {number} point @param {number} now */
function statusOf(life, point, now) {
  const isLast = point === life.time.length - 1;
  if (now < life.time[0]) return "Not seen yet";
  if (isLast && life.end_reason !== null) return life.end_reason in ENDS ? `Ended: ${ENDS[life.end_reason].toLowerCase()}` : "Ended";
  if ((isLast && life.waiting) || life.stops.some(([first, last]) => first <= point && point < last)) return "Stopped";
  return point < life.final ? "Final" : "Provisional";
}

export function showLife() {
  const { life, selected, plane } = state;
  setShown($("no-track"), selected === null);
  setShown($("details"), selected !== null);
  setShown($("life"), Boolean(life));
  if (selected === null || !isOpen("track")) return;
  setText($("track-id"), String(selected));
  if (!life) return setFacts($("facts"), [["Status", life === null || !state.feed ? "No points are held" : "Loading"]]);
  if (life !== drawn) drawLife(life);
  drawn = life;
  listBranches();
  const same = life.same_vehicle[pointAt(life, clock())];
  const now = clock(), point = pointAt(life, now), place = placeOf(life, point), heading = life.heading_deg[point];
  for (const chart of charts) setPath(chart, "now", `M${Math.min(chartX(life, now), WIDTH - 1).toFixed(1)} 0V${HEIGHT}`);
  /** @type {[string, string][]} */
  const facts = [
    ["Status", statusOf(life, point, now)],
    ["Class", life.class],
    ["Street", state.streets.named.length ? state.streets.nameAt(place) || "–" : ""],
    [plane.lonlat ? "Lon, lat" : "x, y (m)", plane.text(place)],
    ["Speed", `${life.speed_mps[point].toFixed(1)} m/s, ${kmh(life.speed_mps[point])}`],
    ["Heading", `${heading}° ${compass(heading)}`],
    ["Seen at", when(life.time[point])],
    ["Detection", life.detection_id[point] || "none"],
    ["Link confidence", figure(life.confidence[point], 2)],
    [life.from_start ? "Same vehicle as at origin" : "Same vehicle as earliest", same === null ? "" : chance(same)],
    [life.from_start ? "In all" : "Recent", `${counted(life.time.length, "point")}, ${minutes(spanOf(life))}, ${length(life.distance_m)}`],
  ];
  setFacts($("facts"), facts.filter(([, value]) => value));
}

/** @param {string} format */
async function download(format) {
  const id = state.selected, response = await ask("download", { feed: state.feed?.name, id, format });
  saveFile(await response.blob(), `track-${id}.${format}`);
}

for (const topic of /** @type {const} */ (["selection", "feed"])) {
  on(topic, () => {
    whenLoaded = undefined;
    for (const list of ["facts", "moments", "branches"]) $(list).replaceChildren();
    wake();
  });
}
on("time", wakeBranches);
for (const chart of charts) {
  chart.onclick = (event) => {
    const { life } = state, box = chart.getBoundingClientRect();
    if (life) goTo(life, pointAt(life, life.time[0] + (spanOf(life) * (event.clientX - box.left)) / box.width));
  };
}
for (const format of ["csv", "geojson"]) $(`download-${format}`).onclick = () => download(format).catch(toast);
$("origin").onclick = () => state.life && goTo(state.life, 0);
$("whole").onclick = () => state.life && frameLines([state.life, ...state.branches].map(({ path }) => path));
$("close").onclick = () => {
  select(null);
  $("map").focus();
};
