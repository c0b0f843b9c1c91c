// The display of the chosen pixel's response functions to one map: an image for each window and Stokes parameter.

import { $, axis, draw, element, title } from "./common.js";
import { MARGIN, shade, tickStep } from "./pixel.js";

const rows = new Map(); // The heading and the plot of each Stokes parameter, by the window's name.

/** Draw the server's answer, or show its note on why there is none. `answer` is undefined after a failed request. */
export function showResponses(answer, state) {
  const { names, name, note = "", windows = [] } = answer ?? {};
  $("#responses .note").textContent = note;
  $("#responses .windows").hidden = !windows.length;
  const select = $("#responses select");
  if (names && !select.length) select.append(...names.map((value) => element("option", { value, selected: value === name }, value)));
  select.parentNode.hidden = !select.length;
  for (const own of windows) if (!rows.has(own.window)) rows.set(own.window, newRow(own));
  return Promise.all(windows.flatMap((own) => showImages(own, answer, state)));
}

/** Add a row of empty plots for one window, and return their headings and elements. */
function newRow({ components }) {
  const cells = [...components].map(() => ({ heading: element("h3"), plot: element("div", { className: "plot" }) }));
  const row = element("div", { className: "row" }, ...cells.map(({ heading, plot }) => element("div", {}, heading, plot)));
  row.style.setProperty("--columns", Math.max(2, components.length));
  $("#responses .windows").append(row);
  return cells;
}

/** Draw one window's images with the top of the atmosphere up and the unseen depths shaded. Return a promise for each. */
function showImages({ window, components, wavelength: x, peaks, values }, { unit, unseen, colours, windows }, { logTau: y }) {
  const colorscale = colours.map((stop, k) => [k / (colours.length - 1), stop]);
  return rows.get(window).map(({ heading, plot }, s) => {
    const peak = peaks[s] ? ` ±${peaks[s].toExponential(1).replace("-", "−")}${unit && ` per ${unit}`}` : " no response";
    heading.replaceChildren(`${windows.length > 1 ? window : "Stokes"} ${components[s]}`, element("span", { className: "muted" }, peak));
    heading.title = heading.textContent;
    const hovertemplate = "%{x:.3f} Å, log τ = %{y:.2f}: %{z:.3f} of the peak<extra></extra>";
    const trace = { type: "heatmap", x, y, z: values[s], zmin: -1, zmax: 1, colorscale, showscale: false, hovertemplate };
    return draw(plot, [trace], {
      xaxis: axis({ dtick: tickStep(x, plot), tickformat: ".7~r", title: title("λ [Å]") }),
      yaxis: axis({ range: [Math.max(...y), Math.min(...y)], title: title("log τ") }),
      shapes: unseen.map(([y0, y1]) => shade({ y0, y1, xref: "paper", x0: 0, x1: 1 })),
      margin: MARGIN,
    });
  });
}
