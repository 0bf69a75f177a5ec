// In voxels: what rounding may put a point beyond the image's edge.
const SLACK = 1e-6;

// Where the image's voxels lie in the patient. Points are RAS millimetres.
class Grid {
  constructor({toIndex, matrix, corners, wholeMm, stepMm}) {
    Object.assign(this, {toIndex, matrix, corners, wholeMm, stepMm});
  }

  index(point) {
    return this.toIndex.map((row) => dot(row, point) + row[3]);
  }

  indexStep(way) {
    return this.toIndex.map((row) => dot(row, way));
  }

  holds(point) {
    return this.index(point).every((index, axis) => index >= -0.5 - SLACK && index <= this.matrix[axis] - 0.5 + SLACK);
  }

  // How many times `way` leads back and forth from a point before the image ends.
  reach(point, way) {
    const index = this.index(point);
    let [back, forth] = [-Infinity, Infinity];
    this.indexStep(way).forEach((rate, axis) => {
      if (Math.abs(rate) < SLACK) return;
      const ends = [-0.5, this.matrix[axis] - 0.5].map((edge) => (edge - index[axis]) / rate);
      [back, forth] = [Math.max(back, Math.min(...ends)), Math.min(forth, Math.max(...ends))];
    });
    return [Math.min(back, 0), Math.max(forth, 0)];
  }

  // The point `to`, or else the last one in the image on the way there.
  within(from, to) {
    const way = minus(to, from);
    return moved(from, way, Math.min(1, this.reach(from, way)[1]));
  }
}
