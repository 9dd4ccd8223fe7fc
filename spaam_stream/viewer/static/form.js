// The fields of a rule's form. Only what its author changes is sent, so all else stays exactly as it is in the file.

/** @import { Fields } from "./types.js" */
/** @typedef {Record<string, unknown>} Properties */

import { $, find, make } from "./dom.js";

/** @type {Record<string, string>} */
const LABELS = {
  name: "Name",
  stop_s: "Stops longer than (s)",
  dwell_s: "Stays longer than (s)",
  max_speed_kmh: "Faster than (km/h)",
  count_s: "Count every (s)",
  early: "Also early events",
  events: "Kinds",
  classes: "Classes",
  feeds: "Feeds",
  tracks: "Watched tracks",
  from: "Trips from",
  by_class: "Count by class",
  max_speed_mps: "Faster than (m/s)",
  min_confidence: "Least confidence",
  margin_m: "Margin (m)",
};
// These always show. The others are under More, unless the rule has them.
const USUAL = ["name", "stop_s", "dwell_s", "max_speed_kmh", "count_s", "early"];
const NOT_FOR_LINES = ["stop_s", "dwell_s"];

const others = find("rule-others", HTMLTextAreaElement);

/** @param {HTMLInputElement} box @param {string} kind */
function valueIn(box, kind) {
  if (kind === "flag") return box.checked || null;
  if (!box.value.trim()) return null;
  if (kind === "list") return box.value.split(",").map((word) => word.trim()).filter(Boolean);
  return kind === "number" ? box.valueAsNumber : box.value.trim();
}

/**
 * Returns a function that gives the properties that differ from `given`, with null for those that are gone.
 * @param {Fields} fields @param {Properties} given @param {boolean} isLine
 */
export function fillForm(fields, given, isLine) {
  for (const list of ["rule-fields", "rule-more"]) $(list).replaceChildren();
  const names = [...new Set([...Object.keys(LABELS), ...Object.keys(fields)])].filter((name) => name in fields);
  const boxes = names.filter((name) => given[name] != null || !(isLine && NOT_FOR_LINES.includes(name))).map((name) => {
    const [kind, title, limits] = fields[name], text = [given[name] ?? ""].flat().join(", ").replace(/^NULL$/, "");
    const box = Object.assign(make("input"), { name, title, required: name === "name", autocomplete: "off" });
    if (kind === "flag") Object.assign(box, { type: "checkbox", checked: /^(true|yes|1)$/i.test(text) });
    else Object.assign(box, { type: kind === "number" ? "number" : "text", step: "any", value: text });
    if (limits) Object.assign(box, { min: limits[0], max: limits[1] });
    $(USUAL.includes(name) || text ? "rule-fields" : "rule-more").append(make("label", LABELS[name] ?? name, box));
    return { name, kind, box, before: JSON.stringify(valueIn(box, kind)) };
  });
  const further = Object.fromEntries(Object.entries(given).filter(([name]) => !Object.hasOwn(fields, name)));
  others.value = Object.keys(further).length ? JSON.stringify(further) : "";

  return () => {
    const typed = parseOthers(), keys = Object.keys({ ...further, ...typed });
    return Object.fromEntries([
      ...keys.filter((key) => JSON.stringify(typed[key]) !== JSON.stringify(further[key])).map((key) => [key, typed[key] ?? null]),
      ...boxes.filter(({ box, kind, before }) => JSON.stringify(valueIn(box, kind)) !== before).map(({ name, box, kind }) => [name, valueIn(box, kind)]),
    ]);
  };
}

/** @returns {Properties} */
function parseOthers() {
  try {
    const typed = JSON.parse(others.value.trim() || "{}");
    if (typeof typed === "object" && typed && !Array.isArray(typed)) return typed;
  } catch {}
  throw new Error('The further properties must be a JSON object, such as {"owner": "Works"}.');
}
