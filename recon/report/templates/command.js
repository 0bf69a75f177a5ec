// As one word of a POSIX shell.
const quoted = (word) => /^[\w+,./:-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;

// The page knows where it lies only when it was opened as a file.
function pageFolder() {
  if (location.protocol !== "file:") return ".";
  const path = location.pathname.replace(/\/[^/]*$/, "").replace(/^\/(?=[A-Za-z]:)/, "");
  try {
    return (location.host && `//${location.host}`) + decodeURIComponent(path);
  } catch {
    return ".";
  }
}

// `cine` is the way from the page's folder to a cine, and null for a run. `options` repeat the last measurement's.
function measureCommand({cine, options, frame}, marks) {
  const folder = pageFolder();
  const source = cine === null ? [folder] : [/^(\/|[A-Za-z]:)/.test(cine) ? cine : `${folder}/${cine}`, "-o", folder];
  const points = marks.flatMap(({kind, name, point}) => [`--${kind}`, name, ...pointText(point).split(" ")]);
  const when = frame === null ? [] : ["--frame", String(frame)];
  return ["recon", "measure", ...source, ...options, ...points, ...when].map(quoted).join(" ");
}
