// @ts-nocheck
// A canvas that is painted only as often as it can afford. In between, its last picture is moved and scaled.

// Lines that can be stroked in a millisecond, with time left for the rest, on a machine without a GPU.
const LINES_PER_MS = 60;
// Fewer lines than this are painted on every frame.
const CHEAP_LINES = 3000;
const MAX_WAIT_MS = 1000;
// Once the camera has rested this long, a moved picture is painted afresh whatever it costs.
const SETTLE_MS = 120;

const same = (a, b) => a && Object.keys(a).every((key) => a[key] === b[key]);

export class Layer {
  // `paint(context, view)` returns how many lines it drew.
  constructor(canvas, paint, settings = {}) {
    Object.assign(this, { canvas, paint, context: canvas.getContext("2d", settings), dueMs: 0, movedMs: 0 });
  }

  // `content` is a list of values, one of which changes whenever the picture should.
  show(view, content, nowMs) {
    if (!same(this.lastView, view)) [this.lastView, this.movedMs] = [view, nowMs];
    const moved = !same(this.painted, view), settled = nowMs - this.movedMs > SETTLE_MS;
    if (!moved && same(this.content, content)) return;
    if (nowMs >= this.dueMs || (moved && settled)) this.repaint(view, content, nowMs);
    else if (moved) this.shift(view);
  }

  repaint(view, content, nowMs) {
    const { canvas, context } = this;
    const [width, height] = [view.width, view.height].map((side) => Math.round(side * view.density));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    context.setTransform(view.density, 0, 0, view.density, 0, 0);
    context.clearRect(0, 0, view.width, view.height);
    const lines = this.paint(context, view);
    this.dueMs = lines < CHEAP_LINES ? 0 : nowMs + Math.min(lines / LINES_PER_MS, MAX_WAIT_MS);
    [this.painted, this.content, canvas.style.transform] = [view, content, ""];
  }

  shift(view) {
    const factor = view.scale / this.painted.scale;
    const [dx, dy] = [view.left - factor * this.painted.left, view.top - factor * this.painted.top];
    this.canvas.style.transform = `translate(${dx}px, ${dy}px) scale(${factor})`;
  }
}
