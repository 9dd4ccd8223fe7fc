// Everything on the page but the map. Names and ids come from outside, so they are only ever set as text.

export const $ = (id) => document.getElementById(id);

// Times after 2001 are taken for Unix times; smaller ones count from the start of a recording.
const EPOCH_AFTER_S = 1e9;
const COMPASS = ["N", "NE", "E", "SE", "S", "SW", "W", "NW"];

function setText(element, text) {
  if (element.textContent !== text) element.textContent = text; // or a reader's selection would be lost
}

function setList(list, entries) {
  while (list.children.length > entries.length) list.lastChild.remove();
  entries.forEach(([term, value], index) => {
    if (!list.children[index]) {
      const row = list.appendChild(document.createElement("div"));
      row.append(document.createElement("dt"), document.createElement("dd"));
    }
    setText(list.children[index].firstChild, term);
    setText(list.children[index].lastChild, value);
  });
}

const count = (number) => number.toLocaleString("en");
const figure = (value, digits, unit) => (value == null ? "–" : `${value.toFixed(digits)}${unit}`);
const length = (metres) => (metres < 1000 ? `${Math.round(metres)} m` : `${+(metres / 1000).toFixed(2)} km`);
const minutes = (s) => `${Math.floor(s / 60)}:${String(Math.floor(s % 60)).padStart(2, "0")}`;

function moment(time) {
  const date = new Date(time * 1000);
  if (time > EPOCH_AFTER_S && !Number.isNaN(date.getTime())) return `${date.toISOString().slice(11, 19)} UTC`;
  return Number.isFinite(time) ? `${time.toFixed(1)} s` : "–";
}

export function showFeeds(feeds, chosen) {
  const picker = $("feed"), names = feeds.map((feed) => feed.name);
  if (JSON.stringify(names) !== JSON.stringify([...picker.options].map((option) => option.value))) {
    picker.replaceChildren(...names.map((name) => new Option(name, name)));
  }
  feeds.forEach(({ name, state }, index) => {
    const flagged = name !== chosen && (state === "silent" || state === "ended");
    setText(picker.options[index], flagged ? `${name} (${state})` : name);
  });
  if (picker.value !== chosen) picker.value = chosen;
  picker.hidden = !names.length;
  document.title = chosen === undefined ? "spaam" : `${chosen} · spaam`;
}

export function showState(state, notice) {
  $("state").dataset.state = state;
  setText($("state"), state);
  setText($("notice"), notice);
  $("notice").hidden = !notice;
}

export function showHealth(feed, player) {
  if (!feed) return setList($("health"), []);
  const own = feed.state === "file"
    ? [["Tracks", count(feed.tracks)], ["Points", count(feed.points)]]
    : [
        ["Frame rate", figure(feed.frame_rate_hz, 1, " /s")],
        ["Last message", figure(feed.silent_s, 0, " s ago")],
        ["Final after", figure(feed.final_lag_s, 0, " s")],
        ["Doubtful links", figure(feed.doubtful_share == null ? null : 100 * feed.doubtful_share, 1, "%")],
        ["Effort", feed.effort < feed.full_effort ? `reduced, ${feed.effort} of ${feed.full_effort}` : "full"],
      ];
  setList($("health"), [["Vehicles", count(player.tracks.seen)], ...own, ["Feed time", moment(player.clock)]]);
}

export function showDetails({ id, details }, feed) {
  $("details").hidden = id === null;
  if (id === null) return;
  setText($("track-id"), String(id));
  if (!details) return setList($("facts"), [["Status", details === null ? "No recent points" : "Loading"]]);
  const { position, heading_deg: heading, speed_mps: speed } = details;
  const span = `${count(details.points)} points, ${minutes(details.duration_s)}, ${length(details.distance_m)}`;
  setList($("facts"), [
    ["Status", details.ended ? "Ended" : details.final ? "Final" : "Provisional"],
    ["Last point", moment(details.time)],
    [feed.lonlat ? "Lon, lat" : "x, y (m)", position.map((v) => v.toFixed(feed.lonlat ? 5 : 1)).join(", ")],
    ["Speed", `${speed.toFixed(1)} m/s, ${Math.round(speed * 3.6)} km/h`],
    ["Heading", `${heading}° ${COMPASS[Math.round(heading / 45) % 8]}`],
    ["Detection", details.detection_id || "none"],
    ["Link confidence", figure(details.confidence, 2, "")],
    [feed.state === "file" ? "In all" : "Recent", span],
    ["Doubtful links", count(details.doubtful_links)],
  ]);
}

export function showPlayer({ feed, wanted, playing }) {
  Object.assign($("time"), { max: feed.end - feed.start, value: wanted - feed.start });
  $("play").setAttribute("aria-label", playing ? "Pause" : "Play");
  setText($("elapsed"), `${minutes(wanted - feed.start)} / ${minutes(feed.end - feed.start)}`);
}

// The longest round distance that fits in 120 pixels.
export function showScale(pxPerM) {
  const most = 120 / pxPerM, decade = 10 ** Math.floor(Math.log10(most));
  const metres = decade * [5, 2, 1].find((step) => step * decade <= most * 1.0001);
  $("scale").style.width = `${Math.round(metres * pxPerM)}px`;
  setText($("scale"), length(metres));
}

export function readOptions() {
  const shown = ["final", "provisional", "doubtful", "unseen"].map((name) => [name, $(`show-${name}`).checked]);
  return { ...Object.fromEntries(shown), trailS: Number($("trail").value) };
}
