// The ventricle's volume over the beat of the breath on screen, with a mark at the frame.
class Curve {
  constructor(svg, beats) {
    Object.assign(this, {svg, beats});
    this.top = Math.max(...beats.flatMap((beat) => beat.volumesMl));
    this.x = (phase) => 10 + 220 * phase / (beats[0].volumesMl.length - 1);
  }

  show(phase, state) {
    const svg = this.svg, beat = this.beats[state];
    svg.style.visibility = beat ? "" : "hidden";
    svg.querySelector(".now").setAttribute("d", `M${this.x(phase)} 0V66`);
    if (!beat || beat === this.shown) return;
    this.shown = beat;
    const volumes = beat.volumesMl, y = (each) => 62 - 46 * volumes[each] / this.top;
    const measured = [...volumes.keys()].filter((each) => volumes[each] !== null);
    svg.querySelector("polyline").setAttribute("points", measured.map((each) => [this.x(each), y(each)]).join(" "));
    for (const label of svg.querySelectorAll("g")) {
      const text = label.querySelector("text"), named = beat.phases[text.textContent], x = this.x(named);
      label.setAttribute("transform", `translate(${x} ${y(named)})`);
      text.setAttribute("text-anchor", x < 50 ? "start" : x > 190 ? "end" : "middle");
    }
  }
}
