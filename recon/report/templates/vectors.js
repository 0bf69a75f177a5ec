const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const cross = (a, b) => [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
const scaled = (vector, factor) => vector.map((value) => value * factor);
const unit = (vector) => scaled(vector, 1 / (Math.hypot(...vector) || 1));
const moved = (point, direction, distance) => point.map((value, axis) => value + distance * direction[axis]);
const minus = (a, b) => moved(a, b, -1);
const distance = (a, b) => Math.hypot(...minus(a, b));

// Rodrigues' rotation about a unit axis.
function turned(vector, axis, angle) {
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return moved(moved(scaled(vector, cos), cross(axis, vector), sin), axis, dot(axis, vector) * (1 - cos));
}
