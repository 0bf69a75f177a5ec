// The ventricle's volume over the beat, with a mark at the frame on screen.
class Curve {
  constructor(svg, ventricle) {
    const volumes = ventricle.volumesMl, top = Math.max(...volumes);
    this.mark = svg.querySelector(".now");
    this.x = (phase) => 10 + 220 * phase / (volumes.length - 1);
    const y = (phase) => 62 - 46 * volumes[phase] / top;
    const measured = [...volumes.keys()].filter((phase) => volumes[phase] !== null);
    svg.querySelector("polyline").setAttribute("points", measured.map((phase) => [this.x(phase), y(phase)]).join(" "));
    svg.querySelectorAll("g").forEach((label, n) => {
      const phase = Object.values(ventricle.phases)[n], text = label.querySelector("text");
      label.setAttribute("transform", `translate(${this.x(phase)} ${y(phase)})`);
      text.setAttribute("text-anchor", this.x(phase) < 50 ? "start" : this.x(phase) > 190 ? "end" : "middle");
    });
  }

  show(phase) {
    this.mark.setAttribute("d", `M${this.x(phase)} 0V66`);
  }
}
