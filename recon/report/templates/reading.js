const named = (name) => document.querySelector(`#reading [name=${name}]`);
const say = (words) => document.getElementById("message").textContent = words;
const PANELS = [...document.querySelectorAll("#cines fieldset")], VIEWS = PANELS.map((each) => each.dataset.view);
const CINES = CASES.flatMap(({code}) => VIEWS.map((view) => `${code},${view}`));
// In the tab's history: storage that outlasts it would show these ratings to the next reader at this computer,
// and Chromium now and then gives a file that is reloaded an empty sessionStorage.
const STORE = `recon reading ${CASES.map(({code}) => code)}`;
const blank = () => ({reader: "", at: 0, scores: {}, isSaved: true});

let sheet = history.state?.[STORE] ?? blank(), picture, frame = 0, beganMs = 0, isPlaying = !matchMedia("(prefers-reduced-motion: reduce)").matches;
const current = () => CASES[sheet.at];

function draw() {
  const {frames} = current(), [width, height] = [picture.width / VIEWS.length, picture.height / frames];
  PANELS.forEach((panel, column) => {
    const canvas = panel.querySelector("canvas"), context = canvas.getContext("2d");
    context.clearRect(0, 0, canvas.width, canvas.height);
    context.imageSmoothingQuality = "high";
    if (!width) return;
    // Cut out first, or the enlargement would blend in the edges of the next frame and view.
    const tile = Object.assign(document.createElement("canvas"), {width, height});
    tile.getContext("2d").drawImage(picture, -column * width, -frame * height);
    context.drawImage(tile, 0, 0, canvas.width, canvas.height);
  });
  named("frame").value = `Frame ${frame + 1} of ${frames}`;
}

function refresh() {
  for (const radio of document.querySelectorAll("#cines input")) {
    radio.checked = sheet.scores[`${current().code},${radio.name}`] === radio.value;
  }
  named("case").replaceChildren(...CASES.map(({code}, at) => {
    const isRated = VIEWS.every((view) => `${code},${view}` in sheet.scores);
    return new Option(`${at + 1}. ${code}${isRated ? " (rated)" : ""}`, at, false, at === sheet.at);
  }));
  named("progress").value = `${Object.keys(sheet.scores).length} of ${CINES.length} cines rated`;
  named("previous").disabled = sheet.at === 0;
  named("next").disabled = named("onward").disabled = sheet.at === CASES.length - 1;
  try { history.replaceState({[STORE]: sheet}, ""); } catch { /* Safari allows ten a second */ }
}

function show(at) {
  sheet.at = Math.min(Math.max(at, 0), CASES.length - 1);
  picture = Object.assign(new Image(), {onload: draw, src: current().picture});
  frame = 0;
  play(isPlaying);
  draw();
  refresh();
}

function play(isWanted) {
  isPlaying = isWanted;
  beganMs = performance.now() - 1000 * current().beat_s * frame / current().frames;
  named("play").textContent = isPlaying ? "Pause" : "Play";
}

function step(by) {
  play(false);
  frame = (frame + by + current().frames) % current().frames;
  draw();
}

function tick() {
  const due = Math.floor((performance.now() - beganMs) / (1000 * current().beat_s) * current().frames) % current().frames;
  if (isPlaying && due !== frame) {
    frame = due;
    draw();
  }
  requestAnimationFrame(tick);
}

function rate(view, score) {
  const cine = `${current().code},${view}`;
  if (sheet.scores[cine] === score) delete sheet.scores[cine];
  else sheet.scores[cine] = score;
  sheet.isSaved = false;
  say("");
  refresh();
}

function save() {
  const reader = sheet.reader.trim(), count = Object.keys(sheet.scores).length;
  if (!reader) {
    named("reader").focus();
    named("reader").setCustomValidity("Enter your name, then save.");
    named("reader").reportValidity();
    return say("Enter your name, then save.");
  }
  // A spreadsheet would run such a name as a formula.
  const cell = `"${reader.replace(/^[=+\-@]/, "'$&").replaceAll('"', '""')}"`;
  const rows = ["code,view,rating,reader", ...CINES.map((cine) => `${cine},${sheet.scores[cine] ?? ""},${cell}`)];
  const href = URL.createObjectURL(new Blob(["\ufeff", rows.join("\r\n"), "\r\n"], {type: "text/csv"}));
  const download = `sheet-${reader.replace(/[^\p{L}\p{N}]+/gu, "_")}.csv`;
  Object.assign(document.createElement("a"), {href, download}).click();
  sheet.isSaved = true;
  say(`Saved ${download} among your downloads, with ${count} of ${CINES.length} cines rated.`);
  refresh();
}

function replaceSheet(other) {
  if (!sheet.isSaved && !confirm("Your ratings are not saved. Discard them?")) return;
  sheet = other;
  named("reader").value = sheet.reader;
  say("");
  show(Math.max(CASES.findIndex(({code}) => VIEWS.some((view) => !(`${code},${view}` in sheet.scores))), 0));
}

async function openSheet(file) {
  const other = blank(), lines = (await file.text()).split(/\r?\n/).slice(1).filter((line) => /[^\s,;]/.test(line));
  for (const line of lines) {
    const [, code, view, score, reader] = line.match(/^(\w+)[,;](\w+)[,;]([0-4]?)[,;](.*)$/) ?? [];
    if (!CINES.includes(`${code},${view}`)) return say(`${file.name} is not a sheet that this page saved. Nothing was changed.`);
    if (score) other.scores[`${code},${view}`] = score;
    other.reader ||= reader.replace(/^"(.*)"$/, "$1").replaceAll('""', '"').replace(/^'(?=[=+\-@])/, "");
  }
  if (lines.length) replaceSheet(other);
  else say(`${file.name} is empty. Nothing was changed.`);
}

const ACTIONS = {
  previous: () => show(sheet.at - 1), next: () => show(sheet.at + 1),
  play: () => play(!isPlaying), back: () => step(-1), forward: () => step(1),
  onward: () => {
    show(sheet.at + 1);
    named("case").scrollIntoView({block: "nearest"});
  },
  save, clear: () => replaceSheet(blank()),
};
const KEYS = {p: "previous", n: "next", " ": "play", arrowleft: "back", arrowright: "forward"};
for (const [name, action] of Object.entries(ACTIONS)) named(name).onclick = action;
for (const radio of document.querySelectorAll("#cines input")) radio.onclick = () => rate(radio.name, radio.value);
named("case").onchange = ({target}) => {
  target.blur();
  show(Number(target.value));
};
named("reader").oninput = ({target}) => {
  target.setCustomValidity("");
  sheet.reader = target.value;
  refresh();
};
named("brightness").oninput = ({target}) => {
  for (const panel of PANELS) panel.querySelector("canvas").style.filter = `brightness(${target.value})`;
};
named("open").onchange = async ({target}) => {
  if (target.files.length) await openSheet(target.files[0]);
  target.value = "";
};
addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey || event.target.matches("[name=reader], select")) return;
  if (event.target === named("brightness") && event.key.startsWith("Arrow")) return;
  const action = ACTIONS[KEYS[event.key.toLowerCase()]];
  const unrated = VIEWS.find((view) => !(`${current().code},${view}` in sheet.scores));
  if (action) action();
  else if (/^[0-4]$/.test(event.key) && unrated && !event.repeat) rate(unrated, event.key);
  else return;
  event.preventDefault();
});
// Space would otherwise also press the button that was clicked last.
addEventListener("keyup", (event) => event.key === " " && event.target !== named("reader") && event.preventDefault());
addEventListener("beforeunload", (event) => sheet.isSaved || event.preventDefault());

named("reader").value = sheet.reader;
show(sheet.at);
tick();
