// Asks the server, and reads its packets. marks.py writes them.

export const FINAL = 1, DOUBTFUL = 2, END = 4;
export const HISTORY_S = 60;
const ROW_BYTES = 30;
// A request that hangs must not freeze the map while it still says "live".
const TIMEOUT_MS = 20_000;

async function ask(route, query = {}) {
  const url = `data/${route}?${new URLSearchParams(query)}`;
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`${route}: ${response.status}`);
  return response;
}

async function askPacket(route, query) {
  const buffer = await (await ask(route, query)).arrayBuffer();
  const length = new DataView(buffer).getUint32(0, true);
  const header = JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, 4, length)));
  return { header, buffer, start: 4 + length };
}

export const askJson = async (route, query) => (await ask(route, query)).json();

export async function askRoads(feed) {
  const { header, buffer, start } = await askPacket("roads", { feed });
  if (!header.roads) return { problem: header.problem, lanes: [] };
  const xy = new Float32Array(buffer, start, 2 * header.vertices);
  const offsets = new Uint32Array(buffer, start + xy.byteLength, header.roads + 1);
  return { xy, offsets, lanes: new Uint8Array(buffer, start + xy.byteLength + offsets.byteLength) };
}

export async function askMarks(query) {
  const { header, buffer, start } = await askPacket("marks", query);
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
      rows.getUint8(at + 29),
    );
  }
}
