// The seeds and sections for `recon measure`, beginning with those that it was last given.
// The command takes one cardiac frame for them all, at end-expiration.
class Marks {
  constructor(viewer) {
    const request = viewer.scene.request;
    Object.assign(this, {viewer, request, all: request.marks, frame: request.frame});
    this.list();
  }

  colourOf({kind, name}) {
    return kind === "seed" ? this.viewer.scene.parts.find((part) => part.name === name).colour : INK.plain;
  }

  get isOnScreen() {
    return this.viewer.breath === 0 && (this.frame ?? this.viewer.phase) === this.viewer.phase;
  }

  get shown() {
    return this.isOnScreen ? this.all.map((mark) => ({point: mark.point, colour: this.colourOf(mark)})) : [];
  }

  showFrame() {
    this.viewer.pauseAt(this.frame ?? this.viewer.phase, 0);
  }

  set(kind, point) {
    const viewer = this.viewer, name = viewer.controls[kind].value.trim(), wasOnScreen = this.isOnScreen;
    this.showFrame();
    if (!wasOnScreen) {
      const remedy = this.frame === null || this.request.isFrameDrawn ? "" : ", or remove them all to choose another frame";
      return viewer.complain(`Seeds and sections are all set in frame ${viewer.phase} at end-expiration, which is now shown. Click again${remedy}.`);
    }
    if (!name || name.startsWith("-")) return viewer.complain("Give the section a name that does not begin with a minus sign.");
    this.frame = viewer.phase;
    this.all = [...this.all.filter((mark) => mark.kind !== kind || mark.name !== name), {kind, name, point}];
    this.list();
    viewer.moveTo(point);
  }

  remove(mark) {
    this.all = this.all.filter((each) => each !== mark);
    if (!this.all.length && !this.request.isFrameDrawn) this.frame = null;
    this.list();
    this.viewer.draw();
  }

  list() {
    const {element, controls} = this.viewer;
    element.querySelector(".marks").replaceChildren(...this.all.map((mark) => {
      const button = Object.assign(document.createElement("button"), {type: "button", title: "Remove"});
      button.textContent = `${mark.kind} ${mark.name} \u00d7`;
      button.style.borderColor = this.colourOf(mark);
      button.addEventListener("click", () => this.remove(mark));
      return button;
    }));
    offerCopy(controls.command, controls.copyCommand, measureCommand({...this.request, frame: this.frame}, this.all));
  }
}
