// The wall is where the image first falls to this share of the blood, and it is looked for this far.
const WALL_SHARE = 0.7, WALL_REACH_MM = 35;
// The mean of |normal . axis| over the wall is 0 in a tube, and 0.5 in a ball.
const MOST_SLANT = 0.36;

// Unit vectors that cover the sphere evenly.
function directions(count) {
  return Array.from({length: count}, (_, n) => {
    const z = 1 - (2 * n + 1) / count, angle = n * Math.PI * (3 - Math.sqrt(5)), radius = Math.sqrt(1 - z * z);
    return [radius * Math.cos(angle), radius * Math.sin(angle), z];
  });
}

// The centre, axis and rough radius of the bright vessel round a point, or null. It only aims the planes.
function vesselAt(point, volume, grid) {
  const step = grid.stepMm, value = (at) => volume.at(grid.index(at));
  const mean = (values) => values.reduce((sum, each) => sum + each, 0) / values.length;
  const level = WALL_SHARE * mean(directions(12).map((way) => value(moved(point, way, step))));
  const wallMm = (from, way) => {
    let mm = step / 3;
    while (mm < WALL_REACH_MM && value(moved(from, way, mm)) >= level) mm += step / 3;
    return mm;
  };
  const gradient = (at) => [[1, 0, 0], [0, 1, 0], [0, 0, 1]].map((way) => value(moved(at, way, step)) - value(moved(at, way, -step)));
  let centre = point, axis, slant, radius;
  for (let round = 0; round < 3; round++) {
    const rays = directions(300), walls = rays.map((way) => moved(centre, way, wallMm(centre, way)));
    const normals = walls.filter((at) => value(at) < level && grid.holds(at)).map((at) => unit(gradient(at)));
    if (normals.length < rays.length / 2) return null;
    // The axis is the direction that lies most nearly in the wall everywhere.
    const slants = directions(4000).slice(0, 2000).map((way) => [mean(normals.map((each) => Math.abs(dot(each, way)))), way]);
    [slant, axis] = slants.reduce((best, each) => each[0] < best[0] ? each : best);
    const first = unit(cross(axis, Math.abs(axis[2]) < 0.9 ? [0, 0, 1] : [1, 0, 0]));
    const spokes = Array.from({length: 32}, (_, n) => turned(first, axis, n * Math.PI / 16));
    const lengths = spokes.map((way) => wallMm(centre, way));
    radius = [...lengths].sort((a, b) => a - b)[16];
    // A spoke that escapes into a neighbour must not pull the centre after it.
    centre = spokes.reduce((sum, way, n) => moved(sum, way, Math.min(lengths[n], 1.5 * radius) / 20), centre);
  }
  return slant < MOST_SLANT && radius > step && grid.holds(centre) ? {centre, axis, radius} : null;
}
