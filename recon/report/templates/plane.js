// In voxels: what rounding may put a point beyond the image's edge.
const SLACK = 1e-6;

// How many times `way` leads back and forth from a point before the image ends.
function reach(scene, point, way) {
  let [back, forth] = [-Infinity, Infinity];
  scene.toIndex.forEach((row, axis) => {
    const index = dot(row, point) + row[3], rate = dot(row, way);
    if (Math.abs(rate) < SLACK) return;
    const ends = [-0.5 - index, scene.matrix[axis] - 0.5 - index].map((distance) => distance / rate);
    [back, forth] = [Math.max(back, Math.min(...ends)), Math.min(forth, Math.max(...ends))];
  });
  return [Math.min(back, 0), Math.max(forth, 0)];
}

// One of the linked planes. Points are RAS millimetres, and screen positions run from 0 to 1.
class Plane {
  constructor(element, scene) {
    Object.assign(this, {element, scene});
    this.canvas = element.querySelector("canvas");
    this.slider = element.querySelector("input");
    const side = clamp(Math.round(scene.wholeMm / scene.stepMm), 360, 720);
    this.canvas.width = this.canvas.height = side;
    this.context = this.canvas.getContext("2d");
    this.pixels = this.context.createImageData(side, side);
  }

  orient({directions, labels}) {
    [this.right, this.down, this.normal] = directions;
    this.spans = [this.right, this.down].map((direction) => {
      const along = this.scene.corners.map((corner) => dot(corner, direction));
      return [Math.min(...along), Math.max(...along)];
    });
    for (const [place, text] of Object.entries(labels)) this.element.querySelector(`.${place}`).textContent = text;
    this.canvas.setAttribute("aria-label", labels.name);
    this.slider.setAttribute("aria-label", `${labels.name} slice`);
  }

  zoom(factor, point) {
    this.widthMm = this.scene.wholeMm / factor;
    this.place([this.right, this.down].map((direction) => dot(point, direction) - this.widthMm / 2));
  }

  pan(shares) {
    this.place(this.corner.map((mm, axis) => mm - shares[axis] * this.widthMm));
  }

  // Moves the picture's corner, as far as the volume then still fills the picture.
  place(corner) {
    this.corner = this.spans.map(([low, high], axis) => {
      const spare = high - low - this.widthMm;
      return low + (spare < 0 ? spare / 2 : clamp(corner[axis] - low, 0, spare));
    });
  }

  // Centres on a crosshair that has moved out of the picture. One that was panned out of it may stay there.
  keepInSight(before, after) {
    const [from, to] = [before, after].map((point) => this.toScreen(point));
    const isLost = (axis) => Math.abs(to[axis] - 0.5) > 0.5 + SLACK && Math.abs(to[axis] - from[axis]) > SLACK;
    this.pan(to.map((share, axis) => isLost(axis) ? 0.5 - share : 0));
  }

  // The slices that lie back and forth from the crosshair; the first count is negative.
  slicesAround(cursor) {
    return reach(this.scene, cursor, this.normal).map((mm) => Math.trunc(mm / this.scene.stepMm * (1 + SLACK)));
  }

  toScreen(point) {
    return [this.right, this.down].map((direction, axis) => (dot(point, direction) - this.corner[axis]) / this.widthMm);
  }

  toPatient(x, y, cursor) {
    const [atX, atY] = this.toScreen(cursor);
    return moved(moved(cursor, this.right, (x - atX) * this.widthMm), this.down, (y - atY) * this.widthMm);
  }

  draw(cursor, volume, outline, black, white) {
    const side = this.canvas.width, rows = this.scene.toIndex, rgba = this.pixels.data;
    const first = this.toPatient(0.5 / side, 0.5 / side, cursor);
    const step = (direction) => rows.map((row) => dot(row, direction) * this.widthMm / side);
    const square = [rows.map((row) => dot(row, first) + row[3]), step(this.right), step(this.down), side];
    const roots = volume.cut(...square), gain = 255 / (white - black), top = volume.top;
    for (let pixel = 0, at = 0; pixel < roots.length; pixel++, at += 4) {
      rgba[at] = rgba[at + 1] = rgba[at + 2] = gain * (roots[pixel] * roots[pixel] * top - black);
      rgba[at + 3] = 255;
    }
    const inside = outline ? outline.cut(...square) : [];
    for (let pixel = side; pixel < inside.length - side; pixel++) {
      if (inside[pixel] < 0.5) continue;
      if (Math.min(inside[pixel - 1], inside[pixel + 1], inside[pixel - side], inside[pixel + side]) < 0.5) {
        rgba.set([255, 64, 64], 4 * pixel);
      }
    }
    this.context.putImageData(this.pixels, 0, 0);
  }

  mark(cursor) {
    const [x, y] = this.toScreen(cursor), gap = 0.025;
    const lines = `M0 ${y}H${x - gap}M1 ${y}H${x + gap}M${x} 0V${y - gap}M${x} 1V${y + gap}`;
    this.element.querySelector(".cross").setAttribute("d", lines);
    for (const [name, corners] of Object.entries(this.scene.boxes)) {
      this.element.querySelector(`.${name}`).setAttribute("points", this.section(corners, cursor).join(" "));
    }
    const [back, forth] = this.slicesAround(cursor);
    this.slider.max = forth - back;
    this.slider.value = -back;
  }

  // The polygon in which the plane cuts a block.
  section(corners, cursor) {
    const heights = corners.map((corner) => dot(corner, this.normal) - dot(cursor, this.normal)), points = [];
    for (let from = 0; from < 8; from++) {
      for (const to of [from | 1, from | 2, from | 4]) {
        if ((heights[from] < 0) === (heights[to] < 0)) continue;
        const edge = moved(corners[to], corners[from], -1);
        points.push(this.toScreen(moved(corners[from], edge, heights[from] / (heights[from] - heights[to]))));
      }
    }
    const middle = [0, 1].map((axis) => points.reduce((sum, point) => sum + point[axis], 0) / points.length);
    const angle = ([x, y]) => Math.atan2(y - middle[1], x - middle[0]);
    return points.sort((a, b) => angle(a) - angle(b));
  }
}
