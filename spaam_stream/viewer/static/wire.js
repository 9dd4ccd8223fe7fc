// @ts-nocheck
// Asks the server, and reads its packets. marks.py writes them.

export const FINAL = 1, DOUBTFUL = 2, END = 4, STILL = 16, WAITING = 32;
// A point's confidence in percent and the number of its class ride above its flags, which saves memory.
export const CONFIDENCE_SHIFT = 8, CLASS_SHIFT = 16;
export const HISTORY_S = 60;
const ROW_BYTES = 31;
// A request that hangs must not freeze the map while it still says "live".
const TIMEOUT_MS = 20_000;
// These may have to read much of an archive.
const SLOW_ROUTES = ["passed", "search", "past", "events", "branches"], SLOW_TIMEOUT_MS = 120_000;
const TOKEN_KEY = `spaam token ${location.pathname}`;

// Kept by the browser, so that a link opens in a second page without asking again. It may refuse to keep it.
let token = "";
try {
  token = localStorage.getItem(TOKEN_KEY) ?? "";
} catch {}

export function useToken(given) {
  token = given;
  try {
    localStorage.setItem(TOKEN_KEY, given);
  } catch {}
}

export class Unauthorized extends Error {
  constructor(tried) {
    super("This viewer needs its access token.");
    this.isCurrent = () => tried === token;
  }
}

// Values of `query` that are undefined, false or "" are left out. With a `body` it is a POST.
/** @param {string} route @param {object} [query] @param {object} [body] */
export async function ask(route, query = {}, body = undefined) {
  const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== false && value !== "");
  const tried = token;
  const response = await fetch(`data/${route}?${new URLSearchParams(given)}`, {
    signal: AbortSignal.timeout(SLOW_ROUTES.includes(route) ? SLOW_TIMEOUT_MS : TIMEOUT_MS),
    headers: { ...(tried && { Authorization: `Bearer ${tried}` }), ...(body && { "Content-Type": "application/json" }) },
    ...(body && { method: "POST", body: JSON.stringify(body) }),
  }).catch(({ name }) => {
    throw new Error(name === "TimeoutError" ? "The viewer did not answer in time." : "The viewer cannot be reached.");
  });
  if (response.status === 401) throw new Unauthorized(tried);
  if (!response.ok) throw new Error((await response.text()).trim());
  return response;
}

export async function askPacket(route, query) {
  const buffer = await (await ask(route, query)).arrayBuffer();
  const length = new DataView(buffer).getUint32(0, true);
  const header = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  return { header, buffer, start: 4 + length };
}

/** @param {string} route @param {object} [query] @param {object} [body] */
export const askJson = async (route, query, body) => (await ask(route, query, body)).json();

export async function askRoads(feed) {
  const { header, buffer, start } = await askPacket("roads", { feed });
  if (!header.roads) {
    return { xy: new Float32Array(), offsets: new Uint32Array(1), lanes: new Uint8Array(), names: [], problem: header.problem };
  }
  const xy = new Float32Array(buffer, start, 2 * header.vertices);
  const offsets = new Uint32Array(buffer, start + xy.byteLength, header.roads + 1);
  const lanes = new Uint8Array(buffer, start + xy.byteLength + offsets.byteLength);
  return { xy, offsets, lanes, names: header.names };
}

export async function askMarks(route, query) {
  const { header, buffer, start } = await askPacket(route, query);
  return { header, rows: new DataView(buffer, start) };
}

// Track ids have 64 bits, more than a Number holds, so they are BigInts.
export function forEachMark(rows, visit) {
  for (let at = 0; at < rows.byteLength; at += ROW_BYTES) {
    visit(
      rows.getBigInt64(at, true),
      rows.getFloat64(at + 8, true),
      rows.getFloat32(at + 16, true),
      rows.getFloat32(at + 20, true),
      rows.getUint16(at + 24, true) / 10,
      (rows.getUint16(at + 26, true) * Math.PI) / 180,
      rows.getUint8(at + 29) | (rows.getUint8(at + 28) << CONFIDENCE_SHIFT) | (rows.getUint8(at + 30) << CLASS_SHIFT),
    );
  }
}
