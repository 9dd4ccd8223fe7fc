// The bar at the bottom: playing a file, and rewinding a live feed.

import { $, choice, find, input, setShown, setText } from "./dom.js";
import { FilePlayer } from "./players.js";
import { canGoLive, clock, goLive, isRewound, seek, state, when } from "./state.js";
import { minutes } from "./words.js";

export const SKIP_S = 10;

const slider = input("time");
const isPlaying = () => !(state.player instanceof FilePlayer) || state.player.playing;

export function togglePlay() {
  const { feed } = state;
  if (!feed) return;
  const atEnd = !isPlaying() && clock() >= feed.end;
  if (atEnd && feed.state === "live") goLive();
  else seek(atEnd ? feed.start : clock(), !isPlaying());
}

/** @param {number} seconds */
export function skip(seconds) {
  if (canGoLive() && clock() + seconds >= Number(state.feed?.end)) goLive();
  else seek(clock() + seconds, isPlaying());
}

export function showTimeline() {
  const { feed, player } = state;
  setShown($("player"), feed !== undefined);
  if (!feed) return;
  if (player instanceof FilePlayer && player.ranOut && feed.state === "live") goLive();
  const live = canGoLive() && !isRewound(), spanS = feed.end - feed.start, now = clock();
  const [max, value] = [spanS, live ? spanS : now - feed.start].map(String);
  if (slider.max !== max || slider.value !== value) Object.assign(slider, { max, value });
  slider.ariaValueText = when(now);
  $("play").ariaLabel = isPlaying() ? "Pause" : "Play";
  setText($("earliest"), when(feed.start));
  const behind = live ? "" : `${minutes(Math.max(feed.end - now, 0))} behind`;
  setText($("elapsed"), canGoLive() ? behind || when(feed.end) : `${minutes(now - feed.start)} / ${minutes(spanS)}`);
  setShown($("go-live"), canGoLive());
  find("go-live", HTMLButtonElement).disabled = live;
  document.body.classList.toggle("rewound", isRewound());
}

$("play").onclick = togglePlay;
$("back").onclick = () => skip(-SKIP_S);
$("forward").onclick = () => skip(SKIP_S);
$("go-live").onclick = goLive;
$("speed").onchange = () => {
  if (state.player instanceof FilePlayer) state.player.speed = Number(choice("speed").value);
};
slider.oninput = () => seek(Number(state.feed?.start) + slider.valueAsNumber, isPlaying());
