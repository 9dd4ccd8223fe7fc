// The side panel's tabs.

import { $, setShown } from "./dom.js";
import { announce } from "./state.js";

const TABS = /** @type {const} */ (["track", "events", "zones", "diagnose"]);
/** @typedef {typeof TABS[number]} Tab */

/** @type {Tab} */
let current = "events";

/** @param {Tab} tab */
export const isOpen = (tab) => tab === current && !$("side").hidden;

/** @param {boolean} shown */
function showSide(shown) {
  setShown($("side"), shown);
  $("toggle-side").ariaExpanded = String(shown);
  announce("tab");
}

/** @param {Tab} chosen */
export function showTab(chosen) {
  current = chosen;
  for (const tab of TABS) {
    Object.assign($(`tab-${tab}`), { ariaSelected: String(tab === chosen), tabIndex: tab === chosen ? 0 : -1 });
    setShown($(`panel-${tab}`), tab === chosen);
  }
  showSide(true);
}

for (const tab of TABS) $(`tab-${tab}`).onclick = () => showTab(tab);
$("tabs").onkeydown = (event) => {
  const step = { ArrowLeft: TABS.length - 1, ArrowRight: 1 }[event.key];
  if (!step) return;
  event.preventDefault();
  showTab(TABS[(TABS.indexOf(current) + step) % TABS.length]);
  $(`tab-${current}`).focus();
};
$("toggle-side").onclick = () => showSide($("side").hidden);
showTab(current);
