// The rules: listed, drawn, changed and removed. Where the viewer may not write the file, changes wait in this
// page until they are downloaded.

/** @import { Edit, Figure, Rule, Rulebook } from "./types.js" */

import { $, find, make, messageOf, row, saveFile, setItems, setShown, setText, toast } from "./dom.js";
import { discard, draw, geometryOf, isDrawing, show as showSketch } from "./drawing.js";
import { fillForm } from "./form.js";
import { poll } from "./polling.js";
import { frameLines, on, state } from "./state.js";
import { ask, askJson } from "./wire.js";

// A watched vehicle that stands for this long gives an event, and another when it drives off.
const WATCHED_STOP_S = 20;

const form = find("rule-form", HTMLFormElement), watchButton = find("watch", HTMLButtonElement);
/** @type {Rulebook} */
let book = { rules: [], fields: {}, file: null, editable: false, problem: "" };
let downloaded = true;
let shownVersion = "", fileVersion = "";
/** What the open form would save. @type {(() => Edit) | undefined} */
let edited;

/** @param {Rule} rule @returns {Figure} */
const figureOf = ({ name, line, outlines, rings }) => ({
  name,
  closed: !line,
  rings,
  mirrored: state.feed?.mirrored,
  outlines: outlines.map((positions) => positions.slice(0, line ? undefined : -1).flatMap((each) => state.plane.toMetres(each))),
});

/** @param {Rulebook} told */
function show(told) {
  book = told;
  state.rules = book.rules.map(figureOf);
  setText($("rules-file"), book.file ?? "");
  setText($("save-rule"), book.editable ? "Save rule" : "Keep rule");
  setText($("rules-note"), book.problem || note());
  setItems($("rules"), book.rules, (rule) => {
    const detail = rule.problem || `${rule.events.join(", ")}${rule.outlines.length ? "" : ", everywhere"}`;
    const remover = Object.assign(make("button", "×"), { title: "Remove", ariaLabel: `Remove ${rule.name}` });
    remover.onclick = () => remove(rule).catch(toast);
    const kind = rule.tracks.length ? "watch" : rule.line ? "line" : "zone";
    return [row({ kind, title: rule.name || "No name", detail }, () => open(rule)), remover];
  });
}

function note() {
  if (book.editable) return "Click a rule to change it. Changes are saved to the file at once.";
  if (!downloaded) return "Not saved yet. Download the file, and give it to spaam alerts --rules.";
  return "What you draw can be downloaded. To save it in place, start the viewer with --rules FILE --edit-rules.";
}

/** @param {Edit} edit */
async function apply(edit) {
  const edits = [...state.unsaved, edit], { feed } = state, save = book.editable;
  const told = await askJson("rules", { feed: feed?.name }, { edits, save });
  if (!save) [state.unsaved, downloaded] = [edits, false];
  if (feed?.generation === state.feed?.generation) show(told);
}

/** @param {Rule} rule */
async function remove({ name, version }) {
  if (book.editable && !confirm(`Remove “${name}” from ${book.file}?`)) return;
  await apply({ name, seen: version, remove: true });
  $("draw-zone").focus();
}

/** Each feed in metres has a ground of its own, and each feed its own track ids. */
const ownFeed = () => (state.overview.live ? { feeds: [state.feed?.name] } : {});

/** Without a rule, the form is for a new one in the shape of the sketch. @param {Rule} [rule] */
function open(rule) {
  if (rule) {
    discard();
    if (rule.outlines.length) showSketch(figureOf(rule));
    frameLines(figureOf(rule).outlines);
  }
  const { sketch } = state, shapeOf = () => state.sketch && geometryOf(state.sketch), before = JSON.stringify(shapeOf());
  const given = rule?.properties ?? (state.plane.lonlat ? {} : ownFeed());
  const changed = fillForm(book.fields, given, sketch?.closed === false);
  edited = () => {
    if (!rule) return { properties: { ...given, ...changed() }, geometry: shapeOf() };
    const geometry = JSON.stringify(shapeOf()) === before ? undefined : shapeOf();
    return { name: rule.name, seen: rule.version, properties: changed(), geometry };
  };
  const gives = rule ? "" : `Each vehicle that ${sketch?.closed ? "enters or leaves" : "crosses"} gives an event. The numbers add others. `;
  setText($("rule-gives"), gives + (sketch ? "Drag a corner or an edge to change the shape." : ""));
  setText($("rule-problem"), "");
  $("redraw-rule").onclick = () => draw(sketch?.closed ?? true, () => $("save-rule").focus());
  setShown(form, true);
  form.querySelector("input")?.focus();
}

function close() {
  edited = undefined;
  setShown(form, false);
  discard();
}

/** @param {boolean} closed */
function begin(closed) {
  close();
  draw(closed, () => open());
}

/** @param {Event} event */
form.onsubmit = async (event) => {
  event.preventDefault();
  try {
    const edit = edited?.();
    if (isDrawing() || !(edit?.seen || edit?.geometry)) throw new Error("Finish drawing its shape first.");
    await apply(edit);
    close();
    $("draw-zone").focus();
  } catch (error) {
    setText($("rule-problem"), messageOf(error));
  }
};

const watching = () => book.rules.find(({ tracks, outlines }) => !outlines.length && String(tracks) === String(state.selected));

/** A provisional id may never become a track, so it cannot be watched. */
export function showWatch() {
  setText(watchButton, watching() ? "Unwatch" : "Watch");
  watchButton.disabled = !state.life?.final;
}

async function toggleWatch() {
  const rule = watching(), id = String(state.selected);
  if (rule) return apply({ name: rule.name, seen: rule.version, remove: true });
  const name = state.overview.live ? `Track ${id} of ${state.feed?.name}` : `Track ${id}`;
  await apply({ properties: { name, ...ownFeed(), tracks: [id], stop_s: WATCHED_STOP_S, events: ["stop", "start"] } });
  toast(book.editable || !state.overview.live ? "Its stops and starts will be listed under Events." : note());
}

async function download() {
  const response = await ask("rules-file", { feed: state.feed?.name }, { edits: state.unsaved });
  saveFile(await response.blob(), "rules.geojson");
  downloaded = true;
  show(book);
}

const wake = poll(async () => {
  const { feed, overview } = state, version = `${feed?.generation} ${overview.rules_version}`;
  if (!feed?.placed || version === shownVersion) return;
  // Once the downloaded file has taken the old one's place, it holds what was drawn here.
  if (downloaded && overview.rules_version !== fileVersion) state.unsaved = [];
  /** @type {Rulebook} */
  const saved = await askJson("rules", { feed: feed.name });
  const withUnsaved = () => askJson("rules", { feed: feed.name }, { edits: state.unsaved });
  const told = !state.unsaved.length ? saved : await withUnsaved().catch((error) => ({ ...saved, problem: `This page's changes no longer fit the file; reload it to drop them. ${messageOf(error)}` }));
  if (feed.generation !== state.feed?.generation) return;
  [shownVersion, fileVersion] = [version, overview.rules_version];
  show(told);
}, 1000);

on("switch", close);
on("feed", () => {
  shownVersion = "";
  show({ ...book, rules: [] });
  for (const tool of ["area", "zone", "line"]) find(`draw-${tool}`, HTMLButtonElement).disabled = !state.feed?.placed;
  wake();
});
$("draw-zone").onclick = () => begin(true);
$("draw-line").onclick = () => begin(false);
$("draw-area").addEventListener("click", () => setShown(form, false));
$("drop-rule").onclick = () => {
  close();
  $("draw-zone").focus();
};
$("download-rules").onclick = () => download().catch(toast);
watchButton.onclick = () => toggleWatch().catch(toast);
addEventListener("beforeunload", (event) => downloaded || event.preventDefault());
