window.addEventListener("load", () => {
  const viewer = document.querySelector(".viewer"), find = (selector) => viewer.querySelector(selector);
  const scene = JSON.parse(find("script").textContent);
  const named = (...names) => names.map((name) => find(`[name=${name}]`));
  const [cardiac, respiratory, width, level, zoom, marks, views] =
    named("cardiac", "respiratory", "window", "level", "zoom", "marks", "views");
  const [point, pointer, problem, playButton, resetButton, copyButton] =
    named("point", "pointer", "problem", "play", "reset", "copy");
  const planes = [...viewer.querySelectorAll(".plane")].map((each) => new Plane(each, scene));
  const frame = volumes(viewer.querySelectorAll(".frames img"), scene.frames);
  const outline = volumes(viewer.querySelectorAll(".outlines img"), scene.outlines);
  const curve = scene.ventricle && new Curve(find(".curve svg"), scene.ventricle);
  const phases = Number(cardiac.max) + 1, isNarrow = matchMedia("(max-width: 760px)");
  // A mouse's notch is at least this many pixels, and a trackpad sends few at a time.
  const NOTCH = 50;
  let cursor = scene.cursor, timer = null, hover = null;

  const showValues = (phase, state) => {
    const say = (slider, text) => slider.nextElementSibling.value = text;
    say(cardiac, phase);
    say(respiratory, state === 0 ? "0, end-expiration" : state);
    for (const slider of [width, level]) say(slider, `${Math.round(100 * slider.valueAsNumber)} %`);
    say(zoom, `${zoom.valueAsNumber.toFixed(1)} \u00d7`);
    pointer.value = hover ? pointText(hover.plane.toPatient(...hover.at, cursor)) : "";
    if (!curve) return;
    const beat = scene.ventricle[state], ml = beat?.volumesMl[phase] ?? null;
    const name = Object.keys(beat?.phases ?? {}).find((each) => beat.phases[each] === phase);
    find("[name=volume]").value = ml === null ? "not outlined"
      : `${beat.reliable ? "" : "not reliable, "}${Math.round(ml)} ml${name ? `, ${name}` : ""}`;
    curve.show(phase, state);
  };

  const draw = () => {
    const phase = cardiac.valueAsNumber, state = respiratory.valueAsNumber;
    const number = state * phases + phase;
    const cavity = marks.checked && number < scene.outlines.length ? outline(number) : null;
    const greys = [-0.5, 0.5].map((side) => scene.white * (level.valueAsNumber + side * width.valueAsNumber));
    for (const plane of planes) plane.draw(cursor, frame(number), cavity, ...greys);
    viewer.classList.toggle("bare", !marks.checked);
    showValues(phase, state);
  };

  const isInside = (position) => scene.toIndex.every((row, axis) => {
    const index = dot(row, position) + row[3];
    return index >= -0.5 - SLACK && index <= scene.matrix[axis] - 0.5 + SLACK;
  });

  const complain = (text) => {
    problem.value = text;
    copyButton.disabled = text !== "";
    point.setAttribute("aria-invalid", text !== "");
  };

  const moveTo = (position) => {
    for (const plane of planes) plane.keepInSight(cursor, position);
    cursor = position;
    for (const plane of planes) plane.mark(cursor);
    point.value = pointText(cursor);
    complain("");
    draw();
  };

  const zoomIn = () => {
    for (const plane of planes) plane.zoom(zoom.valueAsNumber, cursor);
    moveTo(cursor);
  };

  const orient = () => {
    const chosen = scene.views[views.selectedIndex];
    planes.forEach((plane, n) => plane.orient(chosen.planes[n]));
    [cursor, zoom.value] = [scene.cursor, chosen.zoom];
    zoomIn();
  };

  // By the clock, so that a slow machine drops frames and keeps the heart's rate.
  const play = (on) => {
    const first = cardiac.valueAsNumber, began = performance.now(), frameMs = 1000 * (scene.seconds || 0.08);
    const advance = () => {
      const phase = (first + Math.floor((performance.now() - began) / frameMs)) % phases;
      if (phase !== cardiac.valueAsNumber) {
        cardiac.value = phase;
        draw();
      }
      timer = requestAnimationFrame(advance);
    };
    cancelAnimationFrame(timer);
    timer = on ? requestAnimationFrame(advance) : null;
    playButton.textContent = on ? "Pause" : "Play";
  };

  for (const plane of planes) {
    const canvas = plane.canvas;
    let wheeled = 0;
    const scroll = (slices) => {
      const [back, forth] = plane.slicesAround(cursor);
      moveTo(moved(cursor, plane.normal, clamp(slices, back, forth) * scene.stepMm));
    };
    const locate = (event) => {
      const box = canvas.getBoundingClientRect();
      const from = [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
      hover = {plane, from, at: from.map((share) => clamp(share, 0, 1))};
    };
    const follow = (event) => {
      const before = hover;
      locate(event);
      const buttons = canvas.hasPointerCapture(event.pointerId) ? event.buttons : 0;
      if (buttons === 4 || (buttons === 1 && event.shiftKey)) {
        if (before?.plane === plane) plane.pan(hover.from.map((share, axis) => share - before.from[axis]));
        plane.mark(cursor);
        draw();
      } else if (buttons === 1) {
        const way = moved(plane.toPatient(...hover.at, cursor), cursor, -1);
        moveTo(moved(cursor, way, Math.min(1, reach(scene, cursor, way)[1])));
      } else if (buttons === 2) {
        width.valueAsNumber += event.movementX / 100;
        level.valueAsNumber += event.movementY / 100;
        draw();
      } else {
        showValues(cardiac.valueAsNumber, respiratory.valueAsNumber);
      }
    };
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      hover = null;
      follow(event);
    });
    canvas.addEventListener("pointermove", follow);
    canvas.addEventListener("pointerleave", () => [hover, pointer.value] = [null, ""]);
    canvas.addEventListener("contextmenu", (event) => event.preventDefault());
    // The middle button would start the browser's own scrolling.
    canvas.addEventListener("mousedown", (event) => event.button === 1 && event.preventDefault());
    if (planes.length === 1) continue;
    canvas.addEventListener("wheel", (event) => {
      // A narrow window has no margin in which to scroll the page.
      if (event.ctrlKey || (isNarrow.matches && document.activeElement !== canvas)) return;
      event.preventDefault();
      locate(event);
      const pixels = clamp(event.deltaY * (event.deltaMode ? NOTCH : 1), -NOTCH, NOTCH);
      wheeled = pixels + (wheeled * pixels > 0 ? wheeled : 0);
      const slices = Math.trunc(wheeled / NOTCH);
      wheeled -= slices * NOTCH;
      if (slices) scroll(slices);
    }, {passive: false});
    canvas.addEventListener("keydown", (event) => {
      const slices = {ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1}[event.key];
      if (!slices) return;
      event.preventDefault();
      scroll(slices);
    });
    plane.slider.addEventListener("input", () => scroll(plane.slider.valueAsNumber + plane.slicesAround(cursor)[0]));
  }

  playButton.addEventListener("click", () => play(timer === null));
  cardiac.addEventListener("input", () => play(false));
  for (const input of [cardiac, respiratory, width, level, marks]) input.addEventListener("input", draw);
  zoom.addEventListener("input", zoomIn);
  views.addEventListener("change", orient);
  resetButton.addEventListener("click", () => {
    for (const slider of [respiratory, width, level]) slider.value = slider.defaultValue;
    [marks.checked, views.selectedIndex] = [true, 0];
    orient();
  });
  point.addEventListener("change", () => {
    const typed = typedPoint(point.value);
    if (!typed) complain("A point is three numbers, such as -26 10.5 -10.");
    else if (!isInside(typed)) complain(`The point ${pointText(typed)} lies outside the image.`);
    else moveTo(typed);
  });
  copyButton.addEventListener("click", () => {
    point.select();
    // A page opened from a file may be refused the clipboard. The text is then left selected.
    navigator.clipboard?.writeText(point.value).catch(() => {});
  });

  orient();
  play(phases > 1 && !matchMedia("(prefers-reduced-motion: reduce)").matches);
});
