// The tracks that passed through an area that the user has drawn.

import { $, choice, messageOf, row, setItems, setShown, setText } from "./dom.js";
import { discard, draw, geometryOf } from "./drawing.js";
import { clock, on, revisit, select, state, when } from "./state.js";
import { askJson } from "./wire.js";
import { counted, dotted } from "./words.js";

/** @typedef {{track_id: string, time: number, track_class: string, provisional: boolean}} Passage */

let latest = 0;

async function list() {
  const { area, feed } = state, own = ++latest;
  setShown($("passed"), area !== undefined);
  $("passages").replaceChildren();
  if (!area || !feed) return;
  setText($("passed-count"), "Searching…");
  const spanS = Number(choice("area-span").value), now = clock();
  const period = spanS ? { start: now - spanS, end: now + spanS } : {};
  try {
    /** @type {{tracks: Passage[], more: boolean}} */
    const { tracks, more } = await askJson("passed", { feed: feed.name }, { geometry: geometryOf(area), ...period });
    if (own !== latest) return;
    const found = counted(tracks.length, "track");
    setText($("passed-count"), more ? `Only ${found} are listed; choose a shorter period.` : `${found} passed`);
    setItems($("passages"), tracks, ({ track_id: id, time, track_class: kind, provisional }) => [
      row({ kind: "track", title: `Track ${id}`, detail: dotted(kind, provisional && "provisional: its id may change"), time: when(time) }, () => {
        select(BigInt(id));
        revisit(time);
      }),
    ]);
  } catch (error) {
    if (own === latest) setText($("passed-count"), messageOf(error));
  }
}

function clear() {
  state.area = undefined;
  list();
}

$("draw-area").onclick = () => {
  draw(true, (figure) => {
    discard();
    state.area = figure;
    $("area-span").focus();
    list();
  });
};
$("area-span").onchange = list;
$("clear-area").onclick = clear;
on("switch", clear);
on("feed", list);
