// The button tells whether it worked: a page opened from a file may be refused the clipboard.
async function copy(field, button) {
  field.select();
  let isCopied = true;
  try {
    await navigator.clipboard.writeText(field.value);
  } catch {
    isCopied = document.execCommand("copy");
  }
  button.textContent = isCopied ? "Copied" : "Press Ctrl+C";
}

// For a field whose text has changed since it was copied.
function offerCopy(field, button, text) {
  if (field.value !== text) button.textContent = "Copy";
  field.value = text;
}
