// @ts-nocheck
// Which part of the plane is on screen, and the mouse, touch and keys that move it.

const MIN_PX_PER_M = 0.002, MAX_PX_PER_M = 40;
const KEY_STEP_PX = 80;
export const ZOOM_STEP = 1.6;
// A press that moves less than this is a click.
const CLICK_SLOP_PX = 6;

export class Camera {
  x = 0;
  y = 0;
  scale = 1; // pixels per metre
  width = 1;
  height = 1;
  steered = false; // moved by the user since the last fit

  // Screen position = [left + scale * x, top - scale * y].
  view() {
    const { scale, width, height } = this;
    return { scale, width, height, left: width / 2 - this.x * scale, top: height / 2 + this.y * scale };
  }

  toPlane(px, py) {
    return [this.x + (px - this.width / 2) / this.scale, this.y - (py - this.height / 2) / this.scale];
  }

  pan(dx, dy) {
    this.steered = true;
    this.x -= dx / this.scale;
    this.y += dy / this.scale;
  }

  zoom(factor, px = this.width / 2, py = this.height / 2) {
    const [x, y] = this.toPlane(px, py);
    this.scale = Math.min(Math.max(this.scale * factor, MIN_PX_PER_M), MAX_PX_PER_M);
    const [movedX, movedY] = this.toPlane(px, py);
    this.steered = true;
    this.x += x - movedX;
    this.y += y - movedY;
  }

  fit([left, bottom, right, top]) {
    const span = (metres) => 1.15 * Math.max(metres, 200);
    [this.x, this.y] = [(left + right) / 2, (bottom + top) / 2];
    this.zoom(Math.min(this.width / span(right - left), this.height / span(top - bottom)) / this.scale);
    this.steered = false;
  }

  shows([left, bottom, right, top]) {
    const [reachX, reachY] = [this.width, this.height].map((side) => (0.5 * side) / this.scale);
    return Math.max(this.x - left, right - this.x) < reachX && Math.max(this.y - bottom, top - this.y) < reachY;
  }
}

// `on` has pick(px, py), doubleClick(px, py), fit(), panned() and grab(px, py). If there is something to
// drag at that place, grab returns a function that moves it, and the map stays still.
export function steer(camera, element, on) {
  const local = (event) => {
    const box = element.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };
  const pointers = new Map();
  let travelled = 0, drag;

  element.addEventListener("pointerdown", (event) => {
    if (event.button !== 0) return;
    element.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, local(event));
    travelled = pointers.size > 1 ? Infinity : 0;
    drag = pointers.size === 1 && on.grab(...local(event));
  });
  element.addEventListener("pointermove", (event) => {
    const before = pointers.get(event.pointerId);
    if (!before) return;
    const now = local(event), [dx, dy] = [now[0] - before[0], now[1] - before[1]];
    pointers.set(event.pointerId, now);
    travelled += Math.hypot(dx, dy);
    if (drag) return drag(camera.toPlane(...now));
    camera.pan(dx / pointers.size, dy / pointers.size);
    const other = [...pointers.values()].find((place) => place !== now);
    if (other) {
      const apart = ([x, y]) => Math.max(Math.hypot(x - other[0], y - other[1]), 1);
      camera.zoom(apart(now) / apart(before), (now[0] + other[0]) / 2, (now[1] + other[1]) / 2);
    }
    if (travelled > CLICK_SLOP_PX) on.panned();
  });
  element.addEventListener("pointerup", (event) => {
    if (pointers.delete(event.pointerId) && travelled <= CLICK_SLOP_PX) on.pick(...local(event));
  });
  element.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));
  element.addEventListener("dblclick", (event) => on.doubleClick(...local(event)));
  element.addEventListener("wheel", (event) => {
    event.preventDefault();
    // Some mice count lines, not pixels; a touchpad's pinch comes as small steps with Ctrl.
    const pixels = event.deltaY * (event.deltaMode ? 30 : event.ctrlKey ? 4 : 1);
    camera.zoom(Math.exp(-Math.max(-300, Math.min(300, pixels)) / 400), ...local(event));
  }, { passive: false });

  const step = (dx, dy) => () => {
    camera.pan(dx * KEY_STEP_PX, dy * KEY_STEP_PX);
    on.panned();
  };
  const keys = {
    ArrowLeft: step(1, 0),
    ArrowRight: step(-1, 0),
    ArrowUp: step(0, 1),
    ArrowDown: step(0, -1),
    "+": () => camera.zoom(ZOOM_STEP),
    "=": () => camera.zoom(ZOOM_STEP),
    "-": () => camera.zoom(1 / ZOOM_STEP),
    0: on.fit,
    Enter: () => on.pick(camera.width / 2, camera.height / 2, Infinity),
  };
  document.addEventListener("keydown", (event) => {
    // The time slider uses the arrows, and no other of these keys.
    const typing = `select, textarea, input:not([type=checkbox]${event.key.startsWith("Arrow") ? "" : ", [type=range]"})`;
    const controls = event.key === "Enter" ? `${typing}, button, summary, [type=checkbox]` : typing;
    const forControl = event.target.matches(controls) || event.defaultPrevented;
    if (!keys[event.key] || forControl || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys[event.key]();
  });
}
