// What lies where on the screen, coarsely, so that a street's name can be written clear of it.

/** @import { Box, View } from "./types.js" */

const CELL_PX = 12;
/** How bad a place is for a name: it is free, another road runs there, or other text stands there. */
export const FREE = 0, ROAD = 1;
const TEXT = 2;
const SEVERAL = Symbol(), WRITTEN = Symbol();

export class Room {
  /** @param {View} view */
  constructor(view) {
    this.view = view;
    this.columns = Math.ceil(view.width / CELL_PX);
    /** @type {Map<number, string | symbol>} */
    this.owners = new Map();
  }

  /** -1 beyond the screen. @param {number} x @param {number} y */
  cell(x, y) {
    const isShown = x >= 0 && y >= 0 && x < this.view.width && y < this.view.height;
    return isShown ? Math.floor(y / CELL_PX) * this.columns + Math.floor(x / CELL_PX) : -1;
  }

  /** @param {string} name @param {ArrayLike<number>} line in metres */
  addRoad(name, line) {
    const { scale, left, top, width, height } = this.view;
    for (let at = 2; at < line.length; at += 2) {
      const x = left + scale * line[at - 2], y = top - scale * line[at - 1];
      const dx = scale * (line[at] - line[at - 2]), dy = scale * (line[at - 1] - line[at + 1]);
      const parts = Math.ceil(Math.min(Math.hypot(dx, dy), width + height) / CELL_PX);
      for (let part = 0; part < parts; part++) {
        const cell = this.cell(x + (dx * part) / parts, y + (dy * part) / parts);
        if (cell >= 0) this.owners.set(cell, (this.owners.get(cell) ?? name) === name ? name : SEVERAL);
      }
    }
  }

  /** After the roads. @param {Box} box in pixels */
  addText([left, top, right, bottom]) {
    for (let y = top; y < bottom + CELL_PX; y += CELL_PX) {
      for (let x = left; x < right + CELL_PX; x += CELL_PX) this.owners.set(this.cell(x, y), WRITTEN);
    }
    this.owners.delete(-1);
  }

  /** The worst that lies under a name. @param {string} name @param {{x: number, y: number, angle: number, reach: number}} label */
  under(name, { x, y, angle, reach }) {
    let worst = FREE;
    for (let along = -reach; along <= reach; along += CELL_PX / 2) {
      const owner = this.owners.get(this.cell(x + along * Math.cos(angle), y + along * Math.sin(angle))) ?? name;
      if (owner !== name) worst = Math.max(worst, owner === WRITTEN ? TEXT : ROAD);
    }
    return worst;
  }
}
