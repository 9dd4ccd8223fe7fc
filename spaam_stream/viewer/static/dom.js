// Builds and fills elements. Names and ids come from outside, so they are only ever set as text.

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} kind
 */
export function find(id, kind) {
  const element = document.getElementById(id);
  if (!(element instanceof kind)) throw new Error(`the page has no ${kind.name} ${id}`);
  return element;
}

/** @param {string} id */
export const $ = (id) => find(id, HTMLElement);
/** @param {string} id */
export const input = (id) => find(id, HTMLInputElement);
/** @param {string} id */
export const choice = (id) => find(id, HTMLSelectElement);

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {...(Node | string)} children
 */
export function make(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

/** @param {Element} element @param {string} text */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text; // or a reader's selection would be lost
}

/** @param {HTMLElement} element @param {boolean} shown */
export function setShown(element, shown) {
  if (element.hidden === shown) element.hidden = !shown;
}

/** @param {HTMLElement} list @param {[term: string, value: string, stale?: boolean][]} entries */
export function setFacts(list, entries) {
  while (list.children.length > entries.length) list.lastChild?.remove();
  entries.forEach(([term, value, stale = false], index) => {
    const row = list.children[index] ?? list.appendChild(make("div", make("dt"), make("dd")));
    setText(row.children[0], term);
    setText(row.children[1], value);
    row.classList.toggle("stale", stale);
  });
}

/**
 * An item whose key is there already keeps its element, and with that the keyboard's focus.
 * @template T
 * @param {HTMLElement} list
 * @param {T[]} items
 * @param {(item: T) => (Node | string)[]} fill
 * @param {(item: T) => string} keyOf
 */
export function setItems(list, items, fill, keyOf = JSON.stringify) {
  const wanted = new Map(items.map((item) => [keyOf(item), item]));
  const kept = new Map();
  for (const old of [...list.children]) {
    const key = old.getAttribute("data-key") ?? "";
    if (wanted.has(key)) kept.set(key, old);
    else old.remove();
  }
  let next = list.firstElementChild;
  for (const [key, item] of wanted) {
    const element = kept.get(key) ?? make("li", ...fill(item));
    if (element === next) {
      next = element.nextElementSibling;
    } else {
      element.setAttribute("data-key", key);
      list.insertBefore(element, next);
    }
  }
}

/** @type {Record<string, string>} */
const MARKS = {
  enter: "→", leave: "←", cross: "↔", stop: "■", dwell: "■", speeding: "▲", count: "Σ", doubtful: "?",
  origin: "●", end: "○", zone: "◇", line: "╱", track: "►", detection: "○", street: "═", place: "+",
  start: "►", trip: "⇒", feed_lost: "!", feed_back: "●", branch: "↗", watch: "◎",
};

/**
 * @param {{kind: string, title: string, detail?: string, time?: string, status?: string}} told
 * @param {() => void} go
 */
export function row({ kind, title, detail = "", time = "", status = "" }, go) {
  const mark = make("i", MARKS[kind] ?? "·");
  mark.ariaHidden = "true";
  const button = make("button", mark, make("b", title), make("time", time), make("small", detail));
  Object.assign(button, { type: "button", className: "row", onclick: go });
  Object.assign(button.dataset, { kind, status });
  return button;
}

/** @param {unknown} news Text, or an error. */
export const messageOf = (news) => (news instanceof Error ? news.message : String(news));

const TOAST_MS = 5000;
let toastTimer = 0;

/** @param {unknown} news Text, or an error. */
export function toast(news) {
  setText($("toast"), messageOf(news));
  setShown($("toast"), true);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => setShown($("toast"), false), TOAST_MS);
}

/** @param {string} text @param {string} what */
export async function copy(text, what) {
  try {
    await navigator.clipboard.writeText(text);
    toast(`Copied ${what}`);
  } catch {
    prompt("Copy this:", text); // A page without TLS has no clipboard, unless it is on loopback.
  }
}

/** @param {Blob} content @param {string} name */
export function saveFile(content, name) {
  const link = Object.assign(make("a"), { href: URL.createObjectURL(content), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
