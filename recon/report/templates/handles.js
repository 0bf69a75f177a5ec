// Each line of the crosshair has a handle, on a side where the picture has room for it.
function placeHandles({planes, cursor}, plane) {
  const at = plane.toScreen(cursor), others = planes.filter((each) => each !== plane);
  const room = (way) => Math.min(...way.map((rate, n) => (0.41 - Math.sign(rate) * (at[n] - 0.5)) / Math.abs(rate)));
  others.forEach((other, n) => {
    const line = plane.lineOf(other), way = room(line) > 0.2 ? line : scaled(line, -1);
    const [left, top] = moved(at, way, clamp(room(way), 0.1, 0.36)).map((share) => `${100 * clamp(share, 0.05, 0.95)}%`);
    Object.assign(plane.handles[n].style, {left, top});
  });
}

function connectHandles(viewer, plane) {
  const bearing = (event) => Math.atan2(...minus(screenPosition(plane, event), plane.toScreen(viewer.cursor)).reverse());
  for (const handle of plane.handles) {
    let before;
    handle.addEventListener("pointerdown", (event) => {
      handle.setPointerCapture(event.pointerId);
      before = bearing(event);
    });
    handle.addEventListener("pointermove", (event) => {
      if (!handle.hasPointerCapture(event.pointerId)) return;
      viewer.tilt(plane, bearing(event) - before);
      before = bearing(event);
    });
    handle.addEventListener("keydown", (event) => {
      const sense = {ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1}[event.key];
      if (!sense) return;
      event.preventDefault();
      viewer.tilt(plane, sense * (event.shiftKey ? 10 : 1) * Math.PI / 180);
    });
  }
}
