// The bar at the top, and the scale.

import { $, choice, setFacts, setShown, setText } from "./dom.js";
import { camera, clock, isRewound, state, when } from "./state.js";
import { isStale } from "./status.js";
import { count, figure, length, percent } from "./words.js";

/** @param {string | null} chosen It is listed even while the viewer does not know it. */
export function showFeeds(chosen) {
  const states = new Map(state.overview.feeds.map((feed) => [feed.name, feed.state]));
  const picker = choice("feed"), names = [...new Set([...states.keys(), ...(chosen === null ? [] : [chosen])])];
  if (JSON.stringify(names) !== JSON.stringify([...picker.options].map((option) => option.value))) {
    picker.replaceChildren(...names.map((name) => new Option(name, name)));
  }
  names.forEach((name, index) => {
    setText(picker.options[index], name !== chosen && states.get(name) !== "live" ? `${name} (${states.get(name)})` : name);
  });
  if (picker.value !== chosen) picker.value = chosen ?? "";
  setShown(picker, names.length > 0);
  document.title = chosen === null ? "spaam" : `${chosen} · spaam`;
}

export function showHealth() {
  const { feed, player } = state, stale = isStale();
  setShown($("stale"), stale);
  if (!feed || !player) return setFacts($("health"), []);
  const { effort = 0, full_effort: full = 0, silent_s: silentS = 0 } = feed;
  /** @type {[string, string, boolean?][]} */
  let own = [];
  if (feed.state === "file") {
    own = [["Tracks", count(feed.tracks ?? 0)], ["Points", count(feed.points ?? 0)]];
  } else if (feed.state !== "archived") {
    own = [
      ["Frame rate", figure(feed.frame_rate_hz, 1, " /s"), stale],
      ["Last message", figure(silentS + (stale ? (performance.now() - state.heardMs) / 1000 : 0), 0, " s ago")],
      ["Final after", figure(feed.final_lag_s, 0, " s"), stale],
      ["Doubtful links", percent(feed.doubtful_share), stale],
      ["Effort", effort < full ? `reduced, ${effort} of ${full}` : "full", stale],
    ];
  }
  const vehicles = player.loading ? "loading…" : count(player.tracks.seen);
  setFacts($("health"), [["Vehicles", vehicles, stale && !isRewound()], ...own, ["Feed time", when(player.loading ? clock() : player.clock)]]);
}

/** The longest round distance that fits in 120 pixels. */
export function showScale() {
  const most = 120 / camera.scale, decade = 10 ** Math.floor(Math.log10(most));
  const metres = decade * ([5, 2].find((step) => step * decade <= most * 1.0001) ?? 1);
  $("scale").style.width = `${Math.round(metres * camera.scale)}px`;
  setText($("scale"), state.feed?.placed ? length(metres) : "");
}
