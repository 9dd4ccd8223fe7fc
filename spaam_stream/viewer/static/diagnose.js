// Why there are few tracks or none: the frame's detections, the sensor as the tracker sees it, and dead letters.

/** @import { Refusals } from "./types.js" */

import { wantedFeed } from "./address.js";
import { $, make, setFacts, setItems, setShown, setText } from "./dom.js";
import { isShown } from "./palettes.js";
import { poll } from "./polling.js";
import { clock, on, state, when } from "./state.js";
import { isStale } from "./status.js";
import { isOpen } from "./tabs.js";
import { askJson, askPacket } from "./wire.js";
import { compass, count, counted, dotted, figure, minutes, percent } from "./words.js";

/** @param {number} value */
const metres = (value) => figure(value, 2, " m");

/** @type {Record<string, [string, (value: number) => string]>} */
const LEARNT = {
  noise_m: ["Position noise", metres],
  jitter_m: ["Frame jitter", metres],
  warp_m: ["Local warp", metres],
  detection_rate: ["Detection rate", percent],
  clutter_share: ["False alarms", percent],
  split_share: ["Split detections", percent],
  interval_s: ["Frame interval", (value) => figure(value, 2, " s")],
  wrong_link_share: ["Wrong links, estimated", percent],
};
// A feed without footprints is asked whether it has one now only this often.
const IDLE_MS = 3000;

/** How the tracks are registered to the map. @param {Record<string, number>} sensor @returns {[string, string][]} */
function mapFacts(sensor) {
  const { map_east_m: east, map_north_m: north, map_share: share } = sensor;
  /** @type {[string, string][]} */
  const onRoads = share === undefined ? [] : [["Traffic on its roads", percent(share)]];
  if (!sensor.map_trust) return "map_trust" in sensor ? [["Correction", "none: the map does not fit yet"], ...onRoads] : [];
  return [
    ["Correction", `${metres(Math.hypot(east, north))} ${compass((Math.atan2(east, north) * 180) / Math.PI)}`],
    ["Uncertainty", `± ${metres(sensor.map_uncertainty_m)}`],
    ["Turn, scale", `${figure(sensor.map_rotation_deg, 2, "°")}, ${figure(sensor.map_scale, 4)}`],
    ["Local bends", metres(sensor.map_field_m)],
    ...onRoads,
    ["Tracks are", sensor.map_moved ? "moved onto the map" : "left where the feed puts them"],
  ];
}

let refused = 0;
let askedMs = -Infinity;

export const refusedCount = () => refused;

const wakeSighting = poll(async () => {
  const { feed, sighting } = state, detections = isShown("detections");
  const needed = detections || isOpen("diagnose") || (isShown("footprint") && sighting?.footprint.length);
  if (!feed || (!needed && performance.now() - askedMs < IDLE_MS)) return;
  askedMs = performance.now();
  const { header, buffer, start } = await askPacket("sighting", { feed: feed.name, until: clock(), detections });
  const xy = new Float32Array(buffer, start);
  const isNew = header.time !== sighting?.time || xy.length !== sighting?.xy.length;
  if (isNew && feed.generation === state.feed?.generation) state.sighting = { ...header, xy };
}, 200);

const wakeLetters = poll(async () => {
  if (!state.overview.live || state.offline) return;
  const name = wantedFeed();
  /** @type {{total: number, latest: Refusals[], problem: string}} */
  const { total, latest: groups, problem } = await askJson("dead-letters", { feed: name ?? undefined });
  if (name !== wantedFeed()) return;
  showRefused(total);
  setText($("letters-note"), problem || (total ? "" : `The service has refused nothing${name === null ? "" : " of this feed"}.`));
  setItems($("letters"), groups, ({ reason, detail, partition, offset, value }) => {
    const quote = make("details", make("summary", `The first: offset ${offset} of partition ${partition}`), make("code", value));
    return [make("b", reason.replaceAll("_", " ")), make("small"), make("p", detail), quote];
  }, ({ feed, reason, offset }) => JSON.stringify([feed, reason, offset]));
  // The counts change in place, so that an opened quote stays open.
  $("letters").querySelectorAll("small").forEach((line, index) => {
    const { feed, count: messages, age_s: ageS } = groups[index];
    setText(line, dotted(feed === null ? "No feed" : `Feed ${feed}`, counted(messages, "message"), `last ${minutes(ageS)} ago`));
  });
}, 2000);

/** @param {number} total */
function showRefused(total) {
  refused = total;
  setText($("refused"), total > 99 ? "99+" : String(total || ""));
}

export function showDiagnosis() {
  if (!isOpen("diagnose")) return;
  const { feed, sighting, overview } = state, seen = sighting?.time == null ? undefined : sighting;
  setShown($("detections-key"), isShown("detections"));
  setText($("frame-time"), seen ? when(Number(seen.time)) : "");
  setFacts($("detections"), seen ? [["Tracked", count(seen.tracked)], ["Untracked", count(seen.untracked)]] : []);
  const none = overview.live ? "No frame is held for this time." : "To see them, give the viewer --detections FILE.";
  const meaning = overview.live ? "Untracked ones were linked to no earlier detection: false alarms, and vehicles just come into view." : "";
  setText($("detections-note"), seen ? meaning : none);
  setText($("advice"), feed?.advice?.join("\n\n") ?? "");
  const sensor = feed?.sensor ?? {}, learnt = Object.entries(sensor).filter(([name]) => !/^(map|recent)_/.test(name));
  setFacts($("sensor"), learnt.map(([name, value]) => {
    return name in LEARNT ? [LEARNT[name][0], LEARNT[name][1](value), isStale()] : [name, String(value), isStale()];
  }));
  const unknown = overview.live ? "Nothing has been learnt so far." : "A tracks file does not say.";
  const faults = Object.keys(sensor).flatMap((name) => name.match(/^recent_(.*)/)?.[1].replaceAll("_", " ") ?? []);
  setText($("sensor-note"), faults.length ? `Faults of the picture in the last minute: ${faults.join(", ")}.` : learnt.length ? "" : unknown);
  setShown($("map-fit"), "map_trust" in sensor);
  setFacts($("registration"), mapFacts(sensor).map(([term, value]) => [term, value, isStale()]));
}

function refresh() {
  askedMs = -Infinity;
  wakeSighting();
}

on("feed", () => {
  refresh();
  wakeLetters();
});
on("switch", () => {
  showRefused(0);
  $("letters").replaceChildren();
});
on("time", refresh);
$("show-detections").addEventListener("change", refresh);
