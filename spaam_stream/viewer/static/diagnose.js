// Why there are few tracks or none: the frame's detections, the sensor as the tracker sees it, and dead letters.

/** @import { DeadLetter } from "./types.js" */

import { $, make, setFacts, setItems, setShown, setText } from "./dom.js";
import { isStale } from "./panels.js";
import { isShown } from "./palettes.js";
import { poll } from "./polling.js";
import { clock, on, state, when } from "./state.js";
import { isOpen } from "./tabs.js";
import { askJson, askPacket } from "./wire.js";
import { count, counted, figure, percent } from "./words.js";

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
};
// A feed without footprints is asked whether it has one now only this often.
const IDLE_MS = 3000;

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
  /** @type {{total: number, latest: DeadLetter[], problem: string}} */
  const { total, latest, problem } = await askJson("dead-letters", { feed: state.feed?.name });
  refused = total;
  setText($("refused"), total ? (total > 99 ? "99+" : String(total)) : "");
  setText($("letters-count"), total ? counted(total, "message") : "");
  setText($("letters-note"), problem || (total ? "" : "The service has refused nothing."));
  setItems($("letters"), latest, ({ feed, reason, detail, partition, offset, value }) => {
    const whose = feed === state.feed?.name ? "" : feed === null ? "No feed, " : `Feed ${feed}, `;
    const quote = make("details", make("summary", `${whose}offset ${offset} of partition ${partition}`), make("code", value));
    return [make("b", reason.replaceAll("_", " ")), make("p", detail), quote];
  });
}, 2000);

export function showDiagnosis() {
  if (!isOpen("diagnose")) return;
  const { feed, sighting, overview } = state, seen = sighting?.time == null ? undefined : sighting;
  setShown($("detections-key"), isShown("detections"));
  setText($("frame-time"), seen ? when(Number(seen.time)) : "");
  setFacts($("detections"), seen ? [["Tracked", count(seen.tracked)], ["Untracked", count(seen.untracked)]] : []);
  const none = overview.live ? "No frame is held for this time." : "To see them, give the viewer --detections FILE.";
  const meaning = overview.live ? "Untracked ones were linked to no earlier detection: false alarms, and vehicles just come into view." : "";
  setText($("detections-note"), seen ? meaning : none);
  const learnt = Object.entries(feed?.sensor ?? {});
  setFacts($("sensor"), learnt.map(([name, value]) => {
    return name in LEARNT ? [LEARNT[name][0], LEARNT[name][1](value), isStale()] : [name, String(value), isStale()];
  }));
  const unknown = overview.live ? "Nothing has been told. The paper's methods learn none of it." : "A tracks file does not say.";
  setText($("sensor-note"), learnt.length ? "" : unknown);
}

function refresh() {
  askedMs = -Infinity;
  wakeSighting();
}

on("feed", () => {
  refresh();
  wakeLetters();
});
on("time", refresh);
$("show-detections").addEventListener("change", refresh);
