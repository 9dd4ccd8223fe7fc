// The list of events. A click goes to an event's place and time.

/** @import { Happening } from "./types.js" */

import { $, choice, row, setItems, setText } from "./dom.js";
import { FilePlayer } from "./players.js";
import { poll } from "./polling.js";
import { clock, lookAt, on, revisit, select, state, when } from "./state.js";
import { isOpen } from "./tabs.js";
import { askJson } from "./wire.js";
import { counted, kmh, minutes } from "./words.js";

/** @type {Record<string, string>} */
const VERBS = { enter: "entered", leave: "left", cross: "crossed", stop: "stopped", dwell: "stayed", speeding: "was speeding" };
const DOUBTFUL_CONFIDENCE = 0.5;

/** @param {Happening} event */
function told(event) {
  const { kind, duration_s: durationS, speed } = event;
  const title = kind === "count" ? counted(event.count ?? 0, "vehicle") : `Track ${event.track_id} ${VERBS[kind] ?? kind}`;
  const details = [
    event.rule,
    event.track_class,
    durationS !== null && `${kind === "count" ? "in" : "for"} ${minutes(durationS)}`,
    (kind === "speeding" || kind === "cross") && speed !== null && kmh(speed),
    event.direction?.replaceAll("_", " "),
    event.confidence < DOUBTFUL_CONFIDENCE && "doubtful",
  ];
  return { kind, title, detail: details.filter(Boolean).join(" · "), time: when(event.time) };
}

/** @param {Happening} event */
function go(event) {
  const place = state.plane.toMetres(event.position);
  select(event.track_id === null ? null : BigInt(event.track_id));
  revisit(event.time);
  lookAt(place);
  state.pin = { place };
}

/** @param {boolean} filtered */
function whyNone(filtered) {
  if (filtered) return "No such events.";
  if (!state.overview.live) return "No events. They come from the zones and lines of a rules file: give --rules.";
  return "No events yet. They come from spaam alerts, once the tracks at a rule are final.";
}

/** @param {string[]} names */
function offerRules(names) {
  const picker = choice("event-rule"), chosen = picker.value;
  const values = ["", ...new Set([...names, chosen].filter(Boolean))];
  if (JSON.stringify(values) === JSON.stringify([...picker.options].map((option) => option.value))) return;
  picker.replaceChildren(...values.map((name) => new Option(name || "All rules", name, false, name === chosen)));
}

const wake = poll(async () => {
  const { feed, player } = state;
  if (!feed) offerRules([]);
  if (!feed || !isOpen("events")) return;
  const rule = choice("event-rule").value, kind = choice("event-kind").value;
  const near = player instanceof FilePlayer ? clock() : Infinity;
  /** @type {{latest: Happening[], rules: string[], problem: string}} */
  const { latest, rules, problem } = await askJson("events", { feed: feed.name, near, rule, kind });
  if (feed.generation !== state.feed?.generation) return;
  offerRules(rules);
  setText($("events-note"), problem || (latest.length ? "" : whyNone(Boolean(rule || kind))));
  setItems($("events"), latest, (event) => [row(told(event), () => go(event))], (event) => event.id);
}, 1000);

on("feed", () => {
  choice("event-rule").value = "";
  $("events").replaceChildren();
  wake();
});
on("tab", wake);
$("panel-events").onchange = wake;
