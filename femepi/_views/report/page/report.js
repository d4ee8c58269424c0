"use strict";
const data = JSON.parse(document.getElementById("frames").textContent);
const [layer, play, time] = ["layer", "play", "time"].map((id) => document.getElementById(id));
const all = (selector) => document.querySelectorAll(selector);
let timer = null;

function show() {
  const frame = time.valueAsNumber;
  const images = data.layers[layer.selectedIndex].images;
  for (const figure of all(".maps figure")) {
    const key = figure.dataset.case;
    figure.querySelector("image").setAttribute("href", images[key][frame]);
    figure.querySelector(".moment").textContent = data.moments[frame];
    figure.querySelector(".total").textContent = data.totals[key][frame];
  }
  time.setAttribute("aria-valuetext", data.moments[frame]);
  all(".scale").forEach((scale, k) => (scale.hidden = k !== layer.selectedIndex));
  for (const line of all(".now")) {
    line.setAttribute("transform", `translate(${1000 * data.fractions[frame]})`);
  }
}

function pause() {
  clearInterval(timer);
  timer = null;
  play.textContent = "Play";
}

function advance() {
  time.stepUp();
  show();
  if (time.value === time.max) pause();
}

play.addEventListener("click", () => {
  if (timer !== null) return pause();
  if (time.value === time.max) time.value = 0;
  show();
  timer = setInterval(advance, 180);
  play.textContent = "Pause";
});
time.addEventListener("input", () => {
  pause();
  show();
});
layer.addEventListener("change", show);
addEventListener("beforeprint", () => all("details").forEach((part) => (part.open = true)));
document.querySelector(".player").hidden = false;
show();
