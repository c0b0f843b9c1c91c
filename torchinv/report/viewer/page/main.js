// Starts the page, and ties the sliders, the maps and the chosen pixel together.

import { savedView, saveView } from "./address.js";
import { $, ask, element, latest, minus, painted, tableRow } from "./common.js";
import { Maps } from "./maps.js";
import { clearPixel, showParameters, showSpectra, showStratification } from "./pixel.js";
import { showResponses } from "./responses.js";

const ARROWS = { ArrowUp: [1, 0], ArrowDown: [-1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] }; // Each key's step (y, x) on the screen.
const BOXES = [$("#row"), $("#column")];

const described = (await ask("result")) ?? (await new Promise(() => {})); // On failure, stop here with only the banner shown.
const saved = savedView(described);
const state = { ...described, frame: saved.frame ?? 0, depth: saved.depth ?? described.depth, samples: new Map(), windows: [] };
const sliders = new Map(); // The function that moves each window's wavelength slider, by the window's name.
let moveTime = null; // The function that moves the time slider, if there is one.
let wanted = saved.pixel ?? null; // The pixel (row, column) that was last requested.
let beforeClick = null; // The pixel before the last click, which a double click restores.
let chosen = null; // The server's answer for the requested pixel.
let isComplete = false; // Whether the windows have been loaded. Only then is the view saved.

const maps = new Maps(state, {
  onClick(y, x) {
    beforeClick = wanted;
    const { shape, offset, pixel_scale: scale } = state.grid;
    const pixel = alongGrid(y - offset[0], x - offset[1]).map((arcsec, k) => Math.round(arcsec / scale[k] + (shape[k] - 1) / 2));
    if (pixel.every((index, k) => index >= 0 && index < shape[k])) choose(pixel);
  },
  onUndo: () => beforeClick && choose(beforeClick),
  onChange: remember,
});

const redrawSpectra = latest(() => chosen && showSpectra(chosen, state, (window, rank) => sliders.get(window)?.(rank)));
const redrawDepths = latest(() => chosen && (showParameters(chosen, state), showStratification(chosen, state)));

/** Fetch and draw the chosen pixel's response functions. They take time, so a closed card asks for none. */
const loadResponses = latest(async () => {
  const card = $("#responses");
  card.hidden = !(chosen && state.logTau && state.chi2 !== null && state.windows.length);
  if (card.hidden || !card.open) return;
  const [{ pixel }, name] = [chosen, $("#responses select").value];
  card.classList.add("waiting");
  await showResponses(await ask("responses", { row: pixel[0], column: pixel[1], frame: state.frame, name }), state);
  card.classList.remove("waiting");
  card.dataset.pixel = pixel;
});

/** Rotate a step (y, x) on the sky into the axes of the grid's rows and columns. */
function alongGrid(y, x) {
  const angle = (state.grid.rotation * Math.PI) / 180;
  return [y * Math.cos(angle) - x * Math.sin(angle), x * Math.cos(angle) + y * Math.sin(angle)];
}

/** Select and show the pixel (row, column), rounded and clipped to the maps. */
function choose(pixel) {
  wanted = pixel.map((index, k) => Math.min(state.shape[k] - 1, Math.max(0, Math.round(index) || 0)));
  // Only here are the boxes written, so that no answer can overwrite what is being typed.
  BOXES.forEach((box, k) => box.valueAsNumber === wanted[k] || (box.value = wanted[k]));
  $("#place").hidden = false;
  $("#lower").classList.add("waiting");
  remember();
  loadPixel();
}

/** Fetch the requested pixel, and show its marker, parameters, spectra and stratification. */
const loadPixel = latest(async () => {
  const [asked, frame] = [wanted, state.frame];
  chosen = await ask("pixel", { row: asked[0], column: asked[1], frame });
  maps.mark(chosen?.position);
  if (chosen) {
    showParameters(chosen, state);
    $("#depths").hidden = !state.logTau;
    await redrawSpectra();
    if (state.logTau) await painted().then(redrawDepths); // The profiles need not wait for the rest.
    $("#place").dataset.pixel = chosen.pixel;
  } else clearPixel();
  loadResponses();
  if (asked === wanted && frame === state.frame) $("#lower").classList.remove("waiting");
});

/** Save the maps, the region, the sliders and the pixel in the page's address. */
function remember() {
  if (!isComplete) return;
  saveView({
    maps: maps.panels.map(({ name, limits, hasOwnLimits }) => ({ name, ...(hasOwnLimits && { limits }) })),
    region: maps.region,
    frame: state.frame,
    depth: state.depth,
    samples: Object.fromEntries(state.samples),
    pixel: wanted,
  });
}

/** Add a slider over `values` in rising order. Return a function that moves it to an index in that order. */
function addSlider(name, label, values, start, format, onMove) {
  const order = values.map((_, k) => k).sort((a, b) => values[a] - values[b]);
  const input = element("input", { type: "range", name, max: values.length - 1 });
  const output = element("output", {}, minus(format(values[start], start)));
  input.value = order.indexOf(start);
  const move = (rank) => {
    const index = order[(input.value = rank)];
    output.textContent = minus(format(values[index], index));
    onMove(index);
  };
  input.oninput = () => move(input.valueAsNumber);
  $("#sliders").append(element("label", {}, element("span", { title: label }, label), input, output));
  $("#sliders").hidden = false;
  return move;
}

/** Fill in the title, the status, chi2, the diagnosis and the facts about the result. */
function describe() {
  document.title = `${state.title} · torchinv`;
  $("#title").textContent = state.title;
  $("#status").textContent = state.status;
  Object.assign($("#chi2"), { textContent: `χ² ${state.chi2}`, hidden: state.chi2 === null });
  const count = state.findings.length;
  $("#chi2").classList.toggle("warning", count > 0);
  $("#diagnosis").hidden = !count;
  $("#diagnosis summary").textContent = `Diagnosis: ${count} ${count > 1 ? "things" : "thing"} to check`;
  $("#diagnosis ul").append(...state.findings.map((text) => element("li", {}, text)));
  $("#about").hidden = !state.facts.length;
  $("#about").append(element("table", {}, ...state.facts.map(tableRow)));
}

/** Add the sliders of time and of depth, if the data have those axes. */
function addModelSliders() {
  if (state.seconds.length > 1) {
    moveTime = addSlider("time", "Time", state.seconds, state.frame, (seconds, k) => `${+seconds.toFixed(1)} s, frame ${k}`, (frame) => {
      state.frame = frame;
      maps.refresh(() => true, false);
      if (wanted) choose(wanted);
    });
  }
  if (state.logTau) {
    addSlider("depth", "Depth", state.logTau, state.depth, (depth) => `log τ = ${depth.toFixed(2)}`, (depth) => {
      state.depth = depth;
      maps.refresh((layer) => layer.isStratified, true);
      redrawDepths();
    });
  }
}

/** Add a window's wavelength slider. Moving it opens an image of that window if none is shown. */
function addWavelengthSlider({ name, wavelength, sample, layer }) {
  const start = saved.sample?.(name, wavelength.length) ?? sample;
  state.samples.set(name, start);
  const move = addSlider("wavelength", `λ of ${name}`, wavelength, start, (value) => `${value.toFixed(3)} Å`, (index) => {
    state.samples.set(name, index);
    if (!maps.panels.some((panel) => panel.layer.window === name)) maps.add(layer), maps.arrange();
    maps.refresh((shown) => shown.window === name, true);
    redrawSpectra();
  });
  sliders.set(name, move);
}

/** Handle the buttons, the boxes of row and column, the arrow keys, and changes of size and theme. */
function listen() {
  $("#reset").onclick = () => maps.arrange(state.bounds);
  $("#add").onclick = () => {
    const unseen = state.layers.find(({ name }) => !maps.panels.some((panel) => panel.name === name));
    maps.add((unseen ?? state.layers[0]).name);
    maps.arrange();
  };
  $("#worst").onclick = async () => {
    const worst = await ask("worst");
    if (!worst) return;
    if (worst.frame !== state.frame) moveTime(worst.frame);
    maps.arrange(state.bounds);
    choose(worst.pixel);
  };
  $("#responses").ontoggle = $("#responses select").onchange = () => loadResponses();
  for (const box of BOXES) box.onchange = () => choose(BOXES.map(({ value }) => value));
  document.addEventListener("keydown", (event) => {
    if (!ARROWS[event.key] || !wanted || event.target.matches("input, select")) return;
    event.preventDefault();
    const step = alongGrid(...ARROWS[event.key]);
    const isAlongRows = Math.abs(step[0]) > Math.abs(step[1]) + (ARROWS[event.key][0] ? -1e-9 : 1e-9);
    choose(wanted.map((index, k) => index + (isAlongRows === (k === 0) ? Math.sign(step[k]) : 0)));
  });
  const again = () => (maps.arrange(), redrawSpectra(), redrawDepths(), loadResponses());
  addEventListener("resize", again);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", again);
}

/** Open the saved maps whose layers are known so far, or else four default ones. Tell whether all were known. */
function openMaps() {
  const isKnown = (name) => state.layers.some((layer) => layer.name === name);
  const radial = state.layers.some(({ name, group }) => group === "field" && name === "b_r");
  const usual = state.layers.slice(0, 4).map(({ name }) => ({ name: radial && name === "b_trans" ? "b_r" : name }));
  const known = saved.maps?.filter(({ name }) => isKnown(name)) ?? [];
  for (const panel of maps.panels) maps.remove(panel);
  for (const { name, limits } of known.length ? known : usual) maps.add(name, limits);
  maps.arrange(maps.region ?? saved.region ?? state.bounds);
  return known.length === (saved.maps?.length ?? 0);
}

describe();
addModelSliders();
const hasAllMaps = openMaps();
listen();

const { note, windows, layers, start } = (await ask("windows")) ?? { note: "", windows: [], layers: state.layers, start: [0, 0] };
Object.assign(state, { windows, layers });
Object.assign($("#note"), { textContent: note, hidden: !note, className: "card warning" });
$("#worst").hidden = !layers.some(({ name, group }) => group === "fit" && name.startsWith("chi2/"));
for (const panel of maps.panels) panel.list();
windows.forEach(addWavelengthSlider);
if (!hasAllMaps) openMaps();
isComplete = true;
maps.refresh((layer) => layer.window !== null || layer.group === "fit", true);
choose(wanted ?? start);
