const pointText = (position) => position.map((mm) => mm.toFixed(1)).join(" ");

// Three numbers, or null. A comma parts them only where nothing else does, so "1,5 2" is no point.
function typedPoint(text) {
  const plain = text.replace(/[\u2010-\u2015\u2212]/g, "-").replace(/--point|mm|[()[\]]/g, " ").trim();
  const words = /[\s;]/.test(plain) ? plain.split(/[,;]?\s+|;/).filter(Boolean) : plain.split(",");
  if (words.length !== 3 || !words.every((word) => /^[-+]?(\d+[.,]?\d*|[.,]\d+)$/.test(word))) return null;
  return words.map((word) => Number(word.replace(",", ".")));
}
