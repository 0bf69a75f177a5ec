const lengthOf = ({ends}) => distance(...ends);

// A ruler has its two ends in the patient, so it keeps its length however the view changes.
class Rulers {
  constructor(viewer) {
    Object.assign(this, {viewer, all: []});
  }

  on(plane) {
    return this.all.filter(({ends}) => ends.every((end) => plane.shows(end, this.viewer.cursor)));
  }

  // In another frame the walls have moved, so a ruler then says where it was drawn.
  textOf(ruler) {
    const {phase, breath} = ruler, isSameBreath = breath === this.viewer.breath;
    const when = isSameBreath && phase === this.viewer.phase ? "" : ` (frame ${phase}${isSameBreath ? "" : `, breath ${breath}`})`;
    return `${lengthOf(ruler).toFixed(1)} mm${when}`;
  }

  get text() {
    return this.all.filter(lengthOf).map((ruler) => this.textOf(ruler)).join(", ");
  }

  // The ruler that has an end within `pixels` of a point, and the number of that end.
  endNear(plane, point, pixels) {
    const ends = this.on(plane).flatMap((ruler) => ruler.ends.map((at, end) => ({ruler, end, away: distance(at, point)})));
    return ends.filter(({away}) => away < pixels * plane.pixelMm).sort((a, b) => a.away - b.away)[0];
  }

  // Takes hold of an end: the one that a first click left open, or one nearby, or that of a new ruler.
  // Returns what moves that end.
  grab(plane, point, pixels) {
    const {viewer} = this, open = this.on(plane).find((ruler) => !lengthOf(ruler));
    const {ruler, end = 1} = open ? {ruler: open} : this.endNear(plane, point, pixels) ?? {ruler: {ends: [point, point]}};
    Object.assign(ruler, {phase: viewer.phase, breath: viewer.breath});
    this.all = [...new Set([...this.all.filter(lengthOf), ruler])];
    return (to) => {
      // A hand that slips during a click draws no ruler.
      const other = ruler.ends[1 - end];
      ruler.ends[end] = distance(to, other) < 3 * plane.pixelMm ? other : to;
      viewer.draw();
    };
  }
}
