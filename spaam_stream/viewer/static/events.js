// The list of events. A click goes to an event's place and time.

/** @import { Happening } from "./types.js" */

import { $, choice, row, setItems, setText } from "./dom.js";
import { nearestStep } from "./plane.js";
import { FilePlayer } from "./players.js";
import { poll } from "./polling.js";
import { clock, lookAt, on, revisit, select, state, when } from "./state.js";
import { isOpen } from "./tabs.js";
import { askJson } from "./wire.js";
import { chance, compass, counted, dotted, kmh, minutes } from "./words.js";

/** @type {Record<string, string>} */
const VERBS = {
  enter: "entered", leave: "left", cross: "crossed", stop: "stopped", dwell: "stayed", speeding: "was speeding",
  start: "drove off", trip: "arrived", feed_lost: "The feed was lost", feed_back: "The feed is back",
};
const STATUSES = { early: "early, not confirmed yet", confirmed: "early, confirmed", withdrawn: "early, withdrawn" };
const DOUBTFUL_CONFIDENCE = 0.5;

/** The sides are the line's own, so the way on the screen goes with them. @param {Happening} event */
function wayAcross({ direction, rule, position }) {
  if (!direction) return "";
  const line = state.rules.find(({ name }) => name === rule), place = state.plane.toMetres(position);
  const [step] = (line?.outlines ?? []).map((xy) => nearestStep(xy, place)).sort((a, b) => a.offM - b.offM);
  const toRight = direction === "left_to_right", sides = toRight ? "L to R" : "R to L";
  if (!step) return sides;
  const turnDeg = toRight === Boolean(line?.mirrored) ? -90 : 90;
  return `${sides}, towards ${compass((Math.atan2(step.dx, step.dy) * 180) / Math.PI + turnDeg)}`;
}

/** @param {Happening} event */
function told(event) {
  const { kind, duration_s: durationS, speed, status } = event, verb = VERBS[kind] ?? kind;
  const title = kind === "count" ? counted(event.count ?? 0, "vehicle") : event.track_id === null ? verb : `Track ${event.track_id} ${verb}`;
  const detail = dotted(
    event.rule,
    event.from_rule && `from ${event.from_rule}`,
    event.track_class,
    durationS !== null && `${kind === "count" || kind === "trip" ? "in" : "for"} ${minutes(durationS)}`,
    (kind === "speeding" || kind === "cross") && speed !== null && kmh(speed),
    wayAcross(event),
    event.watched_probability !== null && `${chance(event.watched_probability)} the watched vehicle`,
    event.inside !== null && `${event.inside} inside`,
    event.confidence < DOUBTFUL_CONFIDENCE && "doubtful",
    status && STATUSES[status],
  );
  return { kind, title, detail, status: status ?? "", time: when(event.time) };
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
  if (!state.overview.live) return state.rules.length ? "The rules give no events up to this time." : "No events. Draw a rule under Zones, or give --rules.";
  if (state.unsaved.length) return "No events. spaam alerts does not know the rules that are only on this page.";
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
  if (!feed || !isOpen("events")) return;
  const rule = choice("event-rule").value, kind = choice("event-kind").value;
  const near = player instanceof FilePlayer ? clock() : Infinity;
  const edits = state.unsaved.length ? { edits: state.unsaved } : undefined;
  /** @type {{latest: Happening[], rules: string[], problem: string}} */
  const { latest, rules, problem } = await askJson("events", { feed: feed.name, near, rule, kind }, edits);
  if (feed.generation !== state.feed?.generation) return;
  offerRules(rules);
  setText($("events-note"), problem || (latest.length ? "" : whyNone(Boolean(rule || kind))));
  setItems($("events"), latest, (event) => [row(told(event), () => go(event))], (event) => `${event.id} ${told(event).detail}`);
}, 1000);

on("switch", () => {
  choice("event-rule").value = "";
  offerRules([]);
});
on("feed", () => {
  setText($("events-note"), "");
  $("events").replaceChildren();
  wake();
});
on("tab", wake);
on("time", wake);
$("panel-events").onchange = wake;
