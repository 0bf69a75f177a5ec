"use strict";
for (const player of document.querySelectorAll(".player")) {
  const input = (name) => player.querySelector(`input[name=${name}]`);
  const [cardiac, respiratory, brightness] = ["cardiac", "respiratory", "brightness"].map(input);
  const button = player.querySelector("button");
  const frames = Number(cardiac.max) + 1;
  const seconds = Number(player.dataset.seconds) || 0.08;
  let timer = null;

  const draw = () => {
    for (const canvas of player.querySelectorAll("canvas")) {
      const sheet = canvas.previousElementSibling;
      const width = Number(canvas.dataset.width), height = Number(canvas.dataset.height);
      const zoom = Math.ceil(512 / Math.max(width, height));
      [canvas.width, canvas.height] = [zoom * width, zoom * height];
      canvas.style.filter = `brightness(${brightness.value})`;
      const context = canvas.getContext("2d");
      context.imageSmoothingQuality = "high";
      context.drawImage(sheet, cardiac.value * width, respiratory.value * height, width, height,
                        0, 0, canvas.width, canvas.height);
    }
    for (const output of player.querySelectorAll("output")) output.value = input(output.name).value;
  };

  const play = (on) => {
    clearInterval(timer);
    timer = on ? setInterval(() => {
      cardiac.value = (Number(cardiac.value) + 1) % frames;
      draw();
    }, 1000 * seconds) : null;
    button.textContent = on ? "Pause" : "Play";
  };

  button.addEventListener("click", () => play(timer === null));
  cardiac.addEventListener("input", () => play(false));
  player.addEventListener("input", draw);
  window.addEventListener("load", () => {
    draw();
    play(frames > 1 && !matchMedia("(prefers-reduced-motion: reduce)").matches);
  });
}
