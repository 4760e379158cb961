"use strict";
const element = (id) => document.getElementById(id);
const { total, previews } = JSON.parse(element("viewer-data").textContent);
const scrubber = element("scrubber");
const images = {};
let timer = null;

function addLayer(name) {
  const figure = document.createElement("figure");
  const button = figure.appendChild(document.createElement("button"));
  images[name] = button.appendChild(new Image());
  images[name].alt = name;
  figure.appendChild(document.createElement("figcaption")).textContent = name;
  button.addEventListener("click", () => figure.classList.toggle("enlarged"));
  element("layers").append(figure);
}

function show(position) {
  const preview = previews[position];
  scrubber.value = position;
  for (const [name, image] of Object.entries(images)) {
    image.style.visibility = name in preview.layers ? "" : "hidden";
    if (name in preview.layers) image.src = preview.layers[name];
  }
  element("label").textContent = preview.label;
  element("detail").textContent = preview.detail;
  element("current").className = preview.ok ? "" : "failed";
  element("motion").style.setProperty("--cursor", `${(100 * (preview.index + 0.5)) / total}%`);
}

function togglePlaying() {
  const next = () => show((scrubber.valueAsNumber + 1) % previews.length);
  timer = timer ? clearInterval(timer) : setInterval(next, 180);
  element("play").textContent = timer ? "Pause" : "Play";
}

if (previews.length) {
  new Set(previews.flatMap((preview) => Object.keys(preview.layers))).forEach(addLayer);
  if (previews.length < total) {
    element("sampled").textContent = `${previews.length} of the ${total} frames are pictured.`;
  }
  scrubber.max = previews.length - 1;
  scrubber.addEventListener("input", () => show(scrubber.valueAsNumber));
  element("play").addEventListener("click", togglePlaying);
  element("viewer").hidden = false;
  show(0);
  // Frames may differ in size; fixed boxes keep the page still while it plays.
  images.aligned.addEventListener("load", ({ target }) => {
    element("layers").style.setProperty("--shape", `${target.naturalWidth} / ${target.naturalHeight}`);
  }, { once: true });
}
