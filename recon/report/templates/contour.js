// Marching squares: the pieces of the line on which a square of shares is one half, as pairs of positions from
// 0 to 1. The line is left open where it leaves the square.
function contour(shares, side) {
  const pieces = [], round = [[0, 0], [1, 0], [1, 1], [0, 1]];
  for (let row = 0; row < side - 1; row++) {
    for (let column = 0, at = row * side; column < side - 1; column++, at++) {
      const inside = (shares[at] > 0.5) + (shares[at + 1] > 0.5) + (shares[at + side] > 0.5) + (shares[at + side + 1] > 0.5);
      if (inside % 4 === 0) continue;
      const heights = round.map(([x, y]) => shares[at + x + y * side] - 0.5), crossings = [];
      round.forEach((corner, from) => {
        const to = (from + 1) % 4;
        if ((heights[from] > 0) === (heights[to] > 0)) return;
        const [x, y] = moved(corner, minus(round[to], corner), heights[from] / (heights[from] - heights[to]));
        crossings.push([(column + x + 0.5) / side, (row + y + 0.5) / side]);
      });
      while (crossings.length) pieces.push(crossings.splice(0, 2));
    }
  }
  return pieces;
}
