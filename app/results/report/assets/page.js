"use strict";
const DATA = JSON.parse(document.getElementById("data").textContent);
const COLOURS = ["#1f6fb4", "#d9631e", "#2e8540", "#c8372d", "#7d5bb0", "#8c564b", "#d35fb0", "#5f6b76", "#9a9a1c", "#17a2b8"];
const OUTLINES = ["#ff7f0e", "#f2f2f2", "#ff5fa2", "#00e5ff", "#e53935", "#bcaaa4", "#111111"];
const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]] };
const LEVELS = 65534;
// Dragging has to scroll the page on a touch screen, until a tool is chosen.
const DRAG = matchMedia("(pointer: coarse)").matches ? false : "zoom";

// Plotly would read tags and templates in users' text.
const literal = (text) => text.replace(/[&<>%$]/g, (character) => "&#" + character.charCodeAt(0) + ";");
const digits = (value) => {
  const size = Math.abs(value);
  return size && (size < 1e-3 || size >= 1e6) ? Number(value.toPrecision(3)).toExponential() : String(Number(value.toPrecision(3)));
};
const axis = (label, more) => ({ title: { text: literal(label), standoff: 6 }, automargin: true, exponentformat: "power", zeroline: false, ...more });
const scaled = (isLog, logRange, linearRange) =>
  isLog ? { type: "log", range: logRange?.map(Math.log10), dtick: logRange && logRange[1] > 100 * logRange[0] && logRange[1] < 1e7 * logRange[0] ? 1 : undefined }
        : { type: "linear", range: linearRange ?? undefined };
const layout = (more) => ({
  margin: { l: 10, r: 10, t: 24, b: 10 }, dragmode: DRAG, showlegend: true,
  legend: { orientation: "h", yref: "container", y: 0, yanchor: "bottom", x: 0 }, ...more,
});

function band(line, colour, floor) {
  const edge = (sign) => line.values.map((value) => Math.max(value + sign * line.error, floor));
  const style = { x: line.times, mode: "lines", line: { width: 0 }, hoverinfo: "skip", showlegend: false, legendgroup: line.name };
  return [{ ...style, y: edge(-1) }, { ...style, y: edge(1), fill: "tonexty", fillcolor: colour + "26" }];
}

function drawChart(figure, chart) {
  const isLogT = figure.querySelector(".log-t").checked, isLog = figure.querySelector(".log-value").checked;
  const floor = isLog ? chart.log_values[0] / 10 : -Infinity;
  const traces = chart.lines.flatMap((line, index) => {
    const colour = COLOURS[index % COLOURS.length], isFew = line.times.length < 30 && !chart.lines[0].is_dotted;
    const trace = {
      x: line.times, y: line.values, name: literal(line.name), legendgroup: line.name,
      mode: line.is_dotted ? "markers" : isFew ? "lines+markers" : "lines",
      line: { color: colour, dash: index < COLOURS.length ? "solid" : "dash" },
      marker: { color: colour, size: line.times.length > 500 ? 3 : 6 },
      hovertemplate: "%{y:.5g}" + (line.error ? " ± " + digits(line.error) : "") + " at %{x:.5g}",
    };
    return line.error ? [...band(line, colour, floor), trace] : [trace];
  });
  const annotations = chart.peaks.filter((peak) => peak.time > 0).map((peak) => ({
    x: isLogT ? Math.log10(peak.time) : peak.time, y: isLog ? Math.log10(peak.value) : peak.value,
    text: "peak " + digits(peak.value) + " at " + digits(peak.time), arrowhead: 0, arrowwidth: 1, ay: -10, bgcolor: "#ffffffcc",
    ...(peak.time > 0.5 * chart.lines[0].times.at(-1) ? { ax: -20, xanchor: "right" } : { ax: 20, xanchor: "left" }),
  }));
  return Plotly.react(figure.querySelector(".plot"), traces, layout({
    xaxis: axis(chart.t_label, scaled(isLogT, chart.log_times)),
    yaxis: axis(chart.label, scaled(isLog, chart.log_values, chart.linear_values)),
    annotations, hovermode: "closest",
  }), CONFIG);
}

function setUpChart(figure, chart) {
  for (const [name, isOn, range] of [[".log-t", chart.is_log_t, chart.log_times], [".log-value", chart.is_log, chart.log_values]]) {
    Object.assign(figure.querySelector(name), { checked: isOn, disabled: !range, onchange: () => drawChart(figure, chart) });
  }
  return drawChart(figure, chart);
}

function unpacked(frame, width) {
  const levels = new Uint16Array(Uint8Array.from(atob(frame.levels), (character) => character.charCodeAt(0)).buffer);
  const values = Array.from(levels, (level) => (level > LEVELS ? null : frame.low + (level / LEVELS) * (frame.high - frame.low)));
  return Array.from({ length: values.length / width }, (_, row) => values.slice(row * width, (row + 1) * width));
}

function extremes(frames) {
  const low = Math.min(...frames.map((frame) => frame.low)), high = Math.max(...frames.map((frame) => frame.high));
  return high > low ? [low, high] : [low - (Math.abs(low) || 1), high + (Math.abs(high) || 1)];
}

function profile(view, rows, [low, high]) {
  const [x] = view.lines, range = [low - 0.05 * (high - low), high + 0.12 * (high - low)];
  const heightAt = (place) => rows[0][Math.max(x.findIndex((other) => other >= place), 0)];
  const traces = [
    { x, y: rows[0], mode: "lines", line: { color: COLOURS[0] }, showlegend: false, hovertemplate: "%{y:.4g} at %{x:.4g}<extra></extra>" },
    ...view.outlines.map(([name, [places]], index) => ({
      x: places.flatMap((place) => [place, place]), y: places.flatMap(() => range), name: literal(name),
      mode: "lines", line: { color: COLOURS[1 + (index % 9)], dash: "dot" }, hoverinfo: "name",
    })),
    spots(view, view.spots.map(([, [place]]) => heightAt(place)), "#1d2329"),
  ];
  return [traces, { height: 340, title: { text: literal(view.title), font: { size: 14 } }, xaxis: axis(view.labels[0]), yaxis: axis(DATA.fields.labels.u, { range }) }];
}

function spots(view, y, colour) {
  return {
    x: view.spots.map(([, at]) => at[0]), y, text: view.spots.map(([name]) => name), mode: "markers+text", textposition: "top center",
    marker: { color: "white", size: 8, line: { color: "black", width: 1.5 } }, textfont: { color: colour, shadow: "auto" },
    showlegend: false, hoverinfo: "text", cliponaxis: false,
  };
}

function map(view, rows, [zmin, zmax], width) {
  const [x, y] = view.lines, aspect = (y.at(-1) - y[0]) / (x.at(-1) - x[0]);
  const colorbar = { title: { text: literal(DATA.fields.labels.u), side: "right" }, thickness: 12, exponentformat: "power" };
  const traces = [
    { type: "heatmap", x, y, z: rows, zmin, zmax, colorscale: "Viridis", colorbar, hovertemplate: "%{z:.4g} at (%{x:.3g}, %{y:.3g})<extra></extra>" },
    ...view.outlines.map(([name, [across, up]], index) => ({
      x: across, y: up, name: literal(name), mode: "lines", hoverinfo: "name",
      line: { color: OUTLINES[index % OUTLINES.length], width: name.startsWith("region") ? 1 : 2.5 },
    })),
    spots(view, view.spots.map(([, at]) => at[1]), "white"),
  ];
  const margin = 0.01 * Math.max(x.at(-1) - x[0], y.at(-1) - y[0]) * (aspect > 0.05 && aspect < 20);
  const within = (line) => ({ range: [line[0] - margin, line.at(-1) + margin], constrain: "domain", showgrid: false });
  const legendRows = Math.ceil((150 * view.outlines.length) / width);
  return [traces, {
    height: Math.min(Math.max((width - 130) * aspect, 140), 440) + 90 + 24 * legendRows,
    title: { text: literal(view.title), font: { size: 14 } }, legend: { ...layout().legend, bgcolor: "#d5dae0" },
    xaxis: axis(view.labels[0], within(x)),
    yaxis: axis(view.labels[1], { ...within(y), scaleanchor: aspect > 0.05 && aspect < 20 ? "x" : undefined }),
  }];
}

function drawFields() {
  const { times, views, labels } = DATA.fields, index = Number(document.getElementById("time").value);
  const isOneScale = document.getElementById("one-scale").checked;
  const shown = (view) => (isOneScale ? view.frames : [view.frames[index]]);
  const rangeOf = (species) => extremes(views.filter((view) => view.species === species).flatMap(shown));
  document.getElementById("instant").textContent = labels.t + " = " + Number(times[index].toPrecision(5));
  return Promise.all(Array.from(document.querySelectorAll(".view"), (place, number) => {
    const view = views[number], rows = unpacked(view.frames[index], view.lines[0].length);
    const [traces, own] = (view.lines.length === 1 ? profile : map)(view, rows, rangeOf(view.species), place.clientWidth);
    return Plotly.react(place, traces, layout(own), CONFIG);
  }));
}

function setUpFields() {
  const { times, views } = DATA.fields, spans = views[0].frames.map((frame) => frame.high - frame.low);
  // It opens where the field varies most, but past the first rough instants.
  const later = Math.floor(times.length / 4), start = later + spans.slice(later).indexOf(Math.max(...spans.slice(later)));
  Object.assign(document.getElementById("time"), { value: start, oninput: drawFields });
  Object.assign(document.getElementById("one-scale"), { checked: spans.at(-1) > 0.05 * Math.max(...spans), onchange: drawFields });
  return drawFields();
}

async function start() {
  const packed = await fetch(document.getElementById("library").dataset.source);
  const script = document.createElement("script");
  script.textContent = await new Response(packed.body.pipeThrough(new DecompressionStream("gzip"))).text();
  document.head.append(script);
  await Promise.all(Array.from(document.querySelectorAll(".chart"), (figure, index) => setUpChart(figure, DATA.charts[index])));
  if (DATA.fields) await setUpFields();
  document.body.dataset.drawn = "true";
}

start();
