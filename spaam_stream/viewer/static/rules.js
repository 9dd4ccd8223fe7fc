// The rules: listed, drawn, removed and saved. Where the viewer may not write the file, changes wait in this
// page until they are downloaded.

/** @import { Figure, Rule, Rulebook } from "./types.js" */
/** @typedef {{type: "Feature", properties: {name: string}, geometry: object}} Feature */
/** @typedef {{add: Feature[], remove: string[]}} Changes */

import { $, find, input, make, row, saveFile, setItems, setShown, setText, toast } from "./dom.js";
import { discard, draw, geometryOf } from "./drawing.js";
import { poll } from "./polling.js";
import { frameLines, on, state } from "./state.js";
import { askJson } from "./wire.js";

const form = find("rule-form", HTMLFormElement);
/** @type {Rulebook} */
let book = { rules: [], file: null, editable: false, problem: "" };
/** @type {Changes} */
let unsaved = { add: [], remove: [] };
let downloaded = true;
let shownVersion = "";

/** @param {Rule} rule @returns {Figure} */
const figureOf = ({ name, line, outlines }) => ({
  name,
  closed: !line,
  outlines: outlines.map((positions) => positions.flatMap((position) => state.plane.toMetres(position))),
});

/** @param {Rulebook} told */
function show(told) {
  book = told;
  state.rules = book.rules.map(figureOf);
  setText($("rules-file"), book.file ?? "");
  setText($("save-rule"), book.editable ? "Save rule" : "Add rule");
  setText($("rules-note"), book.problem || note());
  setItems($("rules"), book.rules, (rule) => {
    const detail = rule.problem || `${rule.events.join(", ")}${rule.outlines.length ? "" : ", everywhere"}`;
    const remover = Object.assign(make("button", "×"), { title: "Remove", ariaLabel: `Remove ${rule.name}` });
    remover.onclick = () => remove(rule.name).catch(toast);
    const told = { kind: rule.line ? "line" : "zone", title: rule.name, detail };
    return [row(told, () => frameLines(figureOf(rule).outlines)), remover];
  });
}

function note() {
  if (book.editable) return "Changes are saved to the file at once.";
  if (!downloaded) return "Not saved yet. Download the file, and give it to spaam alerts --rules.";
  return "What you draw can be downloaded. To save it in place, start the viewer with --rules FILE --edit-rules.";
}

/** @param {Changes} changes @returns {Promise<Rulebook>} */
const send = (changes, save = false) => askJson("rules", { feed: state.feed?.name }, { ...changes, save });

/** @param {Changes} changes */
async function apply(changes) {
  const told = await send(changes, book.editable);
  if (!book.editable) [unsaved, downloaded] = [changes, false];
  show(told);
}

/** @param {string} name */
async function remove(name) {
  if (book.editable && !confirm(`Remove “${name}” from ${book.file}?`)) return;
  const add = unsaved.add.filter((feature) => feature.properties.name !== name);
  await apply({ add, remove: [...unsaved.remove, name] });
  $("draw-zone").focus();
}

/** @param {boolean} closed */
function begin(closed) {
  setShown(form, false);
  draw(closed, () => {
    form.reset();
    form.classList.toggle("line-rule", !closed);
    setText($("rule-gives"), `Each vehicle that ${closed ? "enters or leaves" : "crosses"} gives an event. The numbers are optional, and add other events.`);
    setText($("rule-problem"), "");
    setShown(form, true);
    input("rule-name").focus();
  });
}

function close() {
  setShown(form, false);
  discard();
  $("draw-zone").focus();
}

/** @param {Event} event */
form.onsubmit = async (event) => {
  event.preventDefault();
  if (!state.sketch) return close();
  const numbers = [...new FormData(form)].filter(([, value]) => value !== "").map(([key, value]) => [key, Number(value)]);
  const properties = { name: input("rule-name").value.trim(), ...Object.fromEntries(numbers) };
  try {
    await apply({ ...unsaved, add: [...unsaved.add, { type: "Feature", properties, geometry: geometryOf(state.sketch) }] });
    close();
  } catch (error) {
    setText($("rule-problem"), error instanceof Error ? error.message : String(error));
  }
};

async function download() {
  const told = await send(unsaved);
  saveFile(new Blob([JSON.stringify(told.document, null, 1)], { type: "application/geo+json" }), "rules.geojson");
  downloaded = true;
  show(told);
}

const wake = poll(async () => {
  const { feed, overview } = state, version = `${feed?.generation} ${overview.rules_version}`;
  if (!feed || version === shownVersion) return;
  // Once the downloaded file has taken the old one's place, it holds what was drawn here.
  if (downloaded && overview.rules_version !== shownVersion.replace(/^\S* /, "")) unsaved = { add: [], remove: [] };
  const changed = unsaved.add.length + unsaved.remove.length > 0;
  const told = await (changed ? send(unsaved) : askJson("rules", { feed: feed.name }));
  if (feed.generation !== state.feed?.generation) return;
  shownVersion = version;
  show(told);
}, 1000);

on("feed", () => {
  setShown(form, false);
  wake();
});
$("draw-zone").onclick = () => begin(true);
$("draw-line").onclick = () => begin(false);
$("draw-area").addEventListener("click", () => setShown(form, false));
$("drop-rule").onclick = close;
$("download-rules").onclick = () => download().catch(toast);
addEventListener("beforeunload", (event) => downloaded || event.preventDefault());
