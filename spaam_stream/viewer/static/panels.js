// The bar at the top, and the scale.

import { $, choice, setFacts, setShown, setText } from "./dom.js";
import { camera, isRewound, state, when } from "./state.js";
import { count, figure, length, percent } from "./words.js";

// The overview comes every second. After this long without one, its figures are old.
const STALE_AFTER_MS = 6000;

/** Whether the figures of a live feed tell of some time ago, and not of now. */
export function isStale() {
  const { feed, offline, heardMs } = state;
  if (!feed || feed.state === "file" || feed.state === "archived") return false;
  return offline || feed.state !== "live" || performance.now() - heardMs > STALE_AFTER_MS;
}

export function showFeeds() {
  const { feeds } = state.overview, chosen = state.feed?.name;
  const picker = choice("feed"), names = feeds.map((feed) => feed.name);
  if (JSON.stringify(names) !== JSON.stringify([...picker.options].map((option) => option.value))) {
    picker.replaceChildren(...names.map((name) => new Option(name, name)));
  }
  feeds.forEach(({ name, state: own }, index) => {
    setText(picker.options[index], name !== chosen && own !== "live" ? `${name} (${own})` : name);
  });
  if (picker.value !== chosen) picker.value = chosen ?? "";
  setShown(picker, names.length > 0);
  document.title = chosen === undefined ? "spaam" : `${chosen} · spaam`;
}

/** @param {string} notice */
export function showState(notice) {
  const word = state.offline ? "offline" : isRewound() ? "rewound" : (state.feed?.state ?? "waiting");
  if ($("state").dataset.state !== word) $("state").dataset.state = word;
  setText($("state"), word);
  setText($("notice"), notice);
  setShown($("notice"), Boolean(notice));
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
  const vehicles = count(player.tracks.seen);
  setFacts($("health"), [["Vehicles", vehicles, stale && !isRewound()], ...own, ["Feed time", when(player.clock)]]);
}

/** The longest round distance that fits in 120 pixels. */
export function showScale() {
  const most = 120 / camera.scale, decade = 10 ** Math.floor(Math.log10(most));
  const metres = decade * ([5, 2].find((step) => step * decade <= most * 1.0001) ?? 1);
  $("scale").style.width = `${Math.round(metres * camera.scale)}px`;
  setText($("scale"), length(metres));
}
