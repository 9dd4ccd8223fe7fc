// Whether the map is current, and if not, which part is to blame: the viewer, Kafka, the service or the sensor.

/** @import { Feed } from "./types.js" */

import { refusedCount } from "./diagnose.js";
import { $, setShown, setText } from "./dom.js";
import { backgroundProblem } from "./map.js";
import { FilePlayer } from "./players.js";
import { isRewound, state, when } from "./state.js";
import { counted, minutes } from "./words.js";

// The overview comes every second. After this long without one, the viewer is taken to hang.
const AWAY_AFTER_MS = 6000;
// The overview's span of time is up to a second old, and an event may be newer than that.
const SPAN_SLACK_S = 3;

const isViewerAway = () => state.offline || (state.heardMs > 0 && performance.now() - state.heardMs > AWAY_AFTER_MS);

/** Whether the figures of a live feed tell of some time ago, and not of now. */
export function isStale() {
  const { feed, overview } = state;
  if (!feed || feed.state === "file" || feed.state === "archived") return false;
  return isViewerAway() || Boolean(overview.kafka_away) || feed.state !== "live";
}

/** The nearest part that fails hides those beyond it. @returns {[word: string, sentence: string] | undefined} */
function trouble() {
  const { feed, overview } = state;
  const lastWord = feed?.state === "ended" && overview.notice;
  if (isViewerAway()) return ["offline", lastWord || "The viewer has stopped or cannot be reached. This page keeps trying."];
  if (overview.kafka_away) return ["no Kafka", "Cannot reach Kafka. The viewer keeps trying."];
  if (feed?.state === "behind") return ["behind", `The service is behind or stopped: a frame has waited ${minutes(feed.waiting_s ?? 0)} for it.`];
  if (feed?.state === "refused") return ["refused", "The service refuses this feed's frames. Diagnose says why."];
  if (feed?.state !== "silent") return undefined;
  const since = minutes(feed.silent_s ?? 0), blind = overview.frames_problem;
  if (!blind) return ["silent", `The sensor is silent: no frame has come for ${since}.`];
  return ["silent", `Nothing has come for ${since}, because of the sensor or the service. ${blind}`];
}

/** @param {string | null} wanted */
function whyNoFeed(wanted) {
  if (state.overview.feeds.some(({ name }) => name === wanted)) return "";
  if (refusedCount()) return `No tracks yet, and the service has refused ${counted(refusedCount(), "message")}. Diagnose says why.`;
  return wanted === null ? "No tracks yet. A feed appears here with its first frame." : `Waiting for feed “${wanted}”.`;
}

/** @param {Feed} feed */
function whyEmpty({ start, end, placed, state: own, empty_frames: emptyFrames, advice }) {
  const { player, overview } = state;
  if (player instanceof FilePlayer && placed && (player.wanted < start - SPAN_SLACK_S || player.wanted > end + SPAN_SLACK_S)) {
    const hint = player.wanted < start && overview.live && !overview.archive ? " To go further back, start the viewer with --archive." : "";
    return `Nothing is held for ${when(player.wanted)}. The tracks reach from ${when(start)} to ${when(end)}.${hint}`;
  }
  if (own === "live" && emptyFrames) return "Frames are coming, without detections.";
  return advice?.length ? "These tracks may be unreliable. Diagnose says why." : "";
}

/** @param {string | null} wanted The feed that the address names. */
export function showStatus(wanted) {
  const { feed, overview, streets, loadProblem } = state, [fault, sentence] = trouble() ?? [];
  const word = isRewound() && fault !== "offline" ? "rewound" : (fault ?? feed?.state ?? "waiting");
  if ($("state").dataset.state !== word) $("state").dataset.state = word;
  $("state").classList.toggle("trouble", word === fault);
  setText($("state"), word);
  const ofFeed = feed ? [loadProblem || whyEmpty(feed), streets.roads.problem ?? backgroundProblem()] : [];
  const others = fault === "offline" ? [] : [overview.notice, ...ofFeed];
  const notice = [sentence, ...others].filter(Boolean).join("\n") || (feed || !state.heardMs ? "" : whyNoFeed(wanted));
  setText($("notice"), notice);
  setShown($("notice"), Boolean(notice));
}
