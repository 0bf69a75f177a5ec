// The figures beside the sliders and in the legend, and the mark on the volume curves.
function showReadouts({element, scene, controls, phase, breath, rulers}) {
  const say = (name, text) => controls[name].nextElementSibling.value = text;
  const phases = scene.parts.find((part) => part.isVentricle && part.beats.length)?.beats[breath]?.phases ?? {};
  say("cardiac", [phase, ...Object.keys(phases).filter((name) => phases[name] === phase)].join(", "));
  say("respiratory", breath === 0 ? "0, end-expiration" : breath);
  for (const name of ["window", "level"]) say(name, `${Math.round(100 * controls[name].valueAsNumber)} %`);
  say("zoom", `${controls.zoom.valueAsNumber.toFixed(1)} \u00d7`);
  controls.lengths.value = rulers.text;
  for (const {name, beats} of scene.parts.filter((part) => part.beats.length)) {
    const volume = beats[breath]?.volumes[phase];
    controls[`volume-${name}`].value = volume ? `${volume} ml${beats[breath].reliable ? "" : ", not reliable"}` : "not outlined";
  }
  element.classList.toggle("bare", !controls.crosshair.checked);
  const now = document.querySelector(".curves .now");
  now?.setAttribute("transform", `translate(${phase * now.dataset.step})`);
}
