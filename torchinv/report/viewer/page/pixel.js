// The display of the chosen pixel: its profiles in every window, its parameters and its stratification.

import { $, axis, colour, draw, element, minus, tableRow, title } from "./common.js";

export const MARGIN = { l: 46, r: 6, t: 4, b: 32, autoexpand: false };
const cards = new Map(); // The elements that show each window's profiles, by the window's name.
const curves = new Map(); // The element of each plot against depth, by the name of its map.

/** Draw the profiles in the server's answer. A click calls `onSample` with the window and the sorted wavelength's index. */
export function showSpectra({ spectra }, state, onSample) {
  // All cards are created before any is drawn, since a plot's height depends on how many there are.
  for (const own of spectra) if (!cards.has(own.window)) cards.set(own.window, newCard(own));
  for (const [name, card] of cards) card.node.hidden = !spectra.some((own) => own.window === name);
  return Promise.all(spectra.flatMap((own) => showWindow(own, state, onSample)));
}

/** Plot each of the pixel's stratified quantities against log tau. */
export function showStratification({ readings }, state) {
  const stratified = readings.filter((reading) => reading.values);
  $("#depths").hidden = !stratified.length;
  $("#depths .unseen").hidden = !stratified.some(({ unseen }) => unseen.length);
  $("#depths .row").style.setProperty("--columns", stratified.length % 4 && stratified.length > 4 ? 5 : 4);
  return Promise.all(stratified.map((reading) => showCurve(reading, state)));
}

/** Remove all that is shown of the pixel after a failed request, except the boxes in which to type another. */
export function clearPixel() {
  for (const plot of document.querySelectorAll("#spectra .plot, #depths .plot")) window.Plotly?.purge(plot);
  for (const selector of ["#spectra", "#depths .row", "#parameters"]) $(selector).replaceChildren();
  cards.clear();
  curves.clear();
  $("#depths").hidden = $("#pixel-status").hidden = true;
  $("#position").textContent = "This pixel could not be read.";
  delete $("#place").dataset.pixel;
}

/** Show the pixel's position, its status, and the table of its values and errors at the selected depth. */
export function showParameters({ position, status, readings }, state) {
  const [y, x] = position.map((place) => minus(place.toFixed(2)));
  const depth = state.logTau ? `, at log τ = ${minus(state.logTau[state.depth].toFixed(2))}` : "";
  $("#position").textContent = `x = ${x}″, y = ${y}″${depth}`;
  Object.assign($("#pixel-status"), { textContent: status, hidden: !status });
  $("#pixel-status").classList.toggle("warning", status !== "converged");
  const rows = readings.map(({ name, unit, texts, values, remark }) => {
    const [value, error] = minus(texts[values ? state.depth : 0]).split(" ± ");
    const row = tableRow([name, value, error ? `± ${error}` : "", unit]);
    if (remark) row.cells[0].append(element("small", { className: "muted" }, ` ${minus(remark)}`));
    return row;
  });
  $("#parameters").replaceChildren(...rows);
}

/** Add the card of one window, with a legend and an empty plot for each Stokes parameter. */
function newCard({ window, components, fitted, sigma }) {
  const keys = { observed: "observed", ...(fitted && { fitted: "fitted", residual: sigma ? "residual / σ" : "residual" }) };
  const facts = element("span", { className: "muted" });
  const legend = Object.entries(keys).map(([kind, text]) => element("span", { className: `key ${kind}` }, text));
  const plots = [...components].map(() => element("div", { className: "plot" }));
  const cells = plots.map((plot, s) => element("div", {}, element("h3", {}, `Stokes ${components[s]}`), plot));
  const row = element("div", { className: "row" }, ...cells);
  row.style.setProperty("--columns", Math.max(2, components.length));
  const aside = element("span", { className: "key aside" }, "set aside");
  const heading = element("h2", {}, window, facts, element("span", { className: "spring" }), ...legend, aside);
  const node = element("section", { className: "window card" }, heading, row);
  $("#spectra").append(node);
  return { node, facts, plots, aside };
}

/** Draw one window's observed and fitted profiles and their residuals. Return a promise for each plot. */
function showWindow(spectra, state, onSample) {
  const { window, wavelength: x, observed, fitted, sigma, chi2, pixel, exposure, set_aside: isBad } = spectra;
  const { facts, plots, aside } = cards.get(window);
  const parts = [`pixel [${pixel.join(", ")}]`, minus(exposure), chi2 !== null && `χ² = ${chi2.toFixed(2)}`];
  facts.textContent = parts.filter(Boolean).join(", ");
  aside.hidden = !isBad?.flat().some(Boolean);
  const nominal = state.windows.find((own) => own.name === window)?.wavelength ?? x;
  const shift = x[0] - nominal.reduce((a, b) => Math.min(a, b));
  const shown = nominal[state.samples.get(window) ?? 0] + shift;
  return plots.map(async (plot, s) => {
    const marker = { size: x.length > 80 ? 3 : 4, color: colour("ink") };
    const traces = [{ name: "observed", x, y: observed[s], mode: "markers", marker }];
    if (isBad?.[s].some(Boolean)) {
      const y = observed[s].map((value, k) => (isBad[s][k] ? value : null));
      traces.push({ name: "set aside", x, y, mode: "markers", marker: { symbol: "x-thin", size: 9, line: line("aside", 1.8) } });
    }
    const layout = {
      xaxis: axis({ anchor: fitted ? "y2" : "y", dtick: tickStep(x, plot), tickformat: ".7~r", hoverformat: ".3f", title: title("λ [Å]") }),
      yaxis: axis({ domain: [fitted ? 0.3 : 0, 1], zeroline: true, hoverformat: ".4g" }),
      shapes: [upright(shown)],
    };
    if (fitted) {
      const y = observed[s].map((value, k) =>
        value === null || fitted[s][k] === null || isBad?.[s][k] ? null : (value - fitted[s][k]) / (sigma?.[s][k] ?? (sigma ? Infinity : 1)),
      );
      traces.push({ name: "fitted", x, y: fitted[s], mode: "lines", line: line("fitted", 1.8) });
      traces.push({ name: "residual", x, y, yaxis: "y2", mode: "lines", line: line("residual", 1) });
      const top = y.reduce((most, value) => Math.max(most, Math.abs(value)), sigma ? 2 : 0) || 1;
      const unit = 10 ** Math.floor(Math.log10(top));
      const tickvals = [-1, 0, 1].map((sign) => sign * unit * Math.floor(top / unit));
      layout.yaxis2 = axis({ domain: [0, 0.26], range: [-1.3 * top, 1.3 * top], tickvals, tickformat: ".3~g", hoverformat: ".3g" });
      const box = { type: "rect", xref: "paper", x0: 0, x1: 1, yref: "paper", y0: 0.3, y1: 1, layer: "below" };
      layout.shapes.push({ ...box, line: line("line", 1) });
      const band = { type: "rect", xref: "paper", x0: 0, x1: 1, yref: "y2", y0: -1, y1: 1, layer: "below" };
      if (sigma) layout.shapes.push({ ...band, fillcolor: colour("faint"), line: { width: 0 } });
    }
    const isNew = !plot.on;
    await draw(plot, traces, { ...layout, ...hovering(), margin: MARGIN });
    if (isNew) plot.on("plotly_click", ({ points }) => onSample(window, points[0].pointIndex));
  });
}

/** Plot one quantity against log tau, with a band of one standard deviation and the unseen depths shaded. */
function showCurve({ name, unit, values, errors, scale, extent, remark, unseen }, state) {
  if (!curves.has(name)) {
    curves.set(name, element("div", { className: "plot" }));
    const heading = element("h3", { title: remark }, name, element("span", { className: "muted" }, unit && ` [${unit}]`, remark && ` ${remark}`));
    $("#depths .row").append(element("div", {}, heading, curves.get(name)));
  }
  const x = state.logTau;
  const traces = [{ name: "fitted", x, y: values, mode: "lines", line: line("fitted", 1.8) }];
  for (const sign of errors ? [-1, 1] : []) {
    const lowest = scale === "log" && extent ? extent[0] / 10 : -Infinity; // A band may reach below zero.
    const y = values.map((value, k) => (value === null || errors[k] === null ? null : Math.max(lowest, value + sign * errors[k])));
    const fill = sign > 0 && { fill: "tonexty", fillcolor: colour("band") };
    traces.push({ x, y, mode: "lines", line: { width: 0 }, hoverinfo: "skip", ...fill });
  }
  const range = extent && { range: scale === "log" ? extent.map(Math.log10) : extent };
  const layout = {
    xaxis: axis({ hoverformat: ".2f" }),
    yaxis: axis({ type: scale, nticks: 5, hoverformat: ".4g", ...(scale === "log" && { tickformat: ".3~g" }), ...range }),
    shapes: [upright(x[state.depth]), ...unseen.map(([x0, x1]) => shade({ x0, x1, yref: "paper", y0: 0, y1: 1 }))],
  };
  return draw(curves.get(name), traces, { ...layout, ...hovering(), margin: { ...MARGIN, b: 20 } });
}

/** Return a round step in Å between the ticks of a wavelength axis, wide enough for their long labels. */
export function tickStep(x, plot) {
  const least = ((x.at(-1) - x[0] || 1) * 56) / (plot.clientWidth - MARGIN.l);
  const unit = 10 ** Math.floor(Math.log10(least));
  return unit * [1, 2, 2.5, 3, 4, 5, 10].find((step) => step * unit >= least);
}

const line = (name, width) => ({ color: colour(name), width });
/** Return the plotly shape of a dotted vertical line at `x`. */
const upright = (x) => ({ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { ...line("muted", 1), dash: "dot" } });
/** Return the plotly shape that shades a `box` of depths that the lines do not see. */
export const shade = (box) => ({ type: "rect", name: "unseen", fillcolor: colour("unseen"), line: { width: 0 }, ...box });
const hovering = () => ({
  hovermode: "x unified",
  hoverlabel: { bgcolor: colour("card"), bordercolor: colour("line"), font: { color: colour("ink"), size: 11 } },
});
