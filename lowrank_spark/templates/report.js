// Draws the report's charts with plotly.js, and runs its search. incidents.js starts both.
//
// Users' text enters the page only through `textContent`, and a chart only through `plain`.
"use strict";

const COUNTED = "#b4c4d6", ESTIMATED = "#17497a", MARK = "#b3261e", BAND = "#dcf0e3";
const HEAT = [[0, "#ffffff"], [0.2, "#edf8b1"], [0.45, "#7fcdbb"], [0.7, "#1d91c0"], [1, "#081d58"]];
const DECADES = 4; // that a colour scale spans below its peak, at most
const MOST_MATCHES = 8;
const { x: X_NAME, y: Y_NAME } = document.body.dataset;

// ---- Text

/** plotly.js reads some HTML tags and entities in any text that it draws. */
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

/** A label for a hover text, whose lines plotly.js does not wrap. */
const wrapped = (name) => name.match(/.{1,45}/gsu).map(plain).join("<br>");

/** The same format as `printable.number`. */
function number(value, digits = 3) {
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-4 || size >= 1e15)) {
    return Number(value.toPrecision(digits)).toExponential().replace(/e-(\d)$/, "e-0$1");
  }
  const precision = size >= 10 ** digits ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits };
  return (value + 0).toLocaleString("en-US", precision);
}

const eventsText = (events) => `${number(events)} event${events === 1 ? "" : "s"}`;

function add(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

// ---- Axes

/** Round values between two ends, whose places differ by at least `gap`. Powers of ten go first. */
function roundValues(low, high, place, gap) {
  const top = Math.ceil(Math.log10(Math.max(-low, high))), candidates = [0];
  for (const step of [1, 3]) {
    for (let power = top; power > top - 18; power--) {
      candidates.push(Number(`${step}e${power}`), -Number(`${step}e${power}`));
    }
  }
  const chosen = [];
  for (const value of candidates.filter((value) => low <= value && value <= high)) {
    if (chosen.every((other) => Math.abs(place(other) - place(value)) >= gap)) chosen.push(value);
  }
  return chosen;
}

/** A `scales.Scale`: where its edges are drawn, how each bar is named, and its plotly.js axis. */
function barsOf({ edges, linearWidth, seconds }, title) {
  const time = (value) => new Date(value * seconds * 1000).toISOString().replace("T", " ").slice(0, -1);
  const along = (value) => (linearWidth ? Math.asinh(value / linearWidth) : value);
  const place = seconds ? time : along;
  const span = along(edges.at(-1)) - along(edges[0]);

  const digits = 15; // an edge is given in full, since the counts are of exactly that range
  const text = (value) => (seconds ? time(value).slice(0, seconds > 1 ? 10 : 19) : number(value, digits));
  const isWhole = seconds > 1 || edges.every((edge) => Math.abs(edge % 1) === 0.5);
  const bars = edges.slice(1).map((high, i) => {
    const ends = isWhole ? [Math.ceil(edges[i]), Math.ceil(high) - 1] : [edges[i], high];
    return {
      name: [...new Set(ends.map(text))].join(" to "),
      middle: seconds ? time((edges[i] + high) / 2) : (along(edges[i]) + along(high)) / 2,
      width: ((along(high) - along(edges[i])) * (edges.length - 1)) / span,
    };
  });

  const range = [place(edges[0]), place(edges.at(-1))];
  const axis = { title: { text: plain(title), standoff: 10 }, type: seconds ? "date" : "linear", range };
  if (linearWidth) {
    const ticks = roundValues(edges[0], edges.at(-1), along, span / 7);
    Object.assign(axis, { tickvals: ticks.map(along), ticktext: ticks.map((tick) => number(tick)) });
    axis.title.text += " (log scale)";
  }
  return { bars, axis, place, places: edges.map(place) };
}

/** Labels are drawn by their position, since two may read the same once they are shortened. */
function labelAxis(texts, title, more = {}) {
  const ticks = { tickvals: texts.map((_, i) => i), ticktext: texts.map(plain), tickfont: { size: 10 } };
  return { title: { text: plain(title), standoff: 10 }, showgrid: false, ...ticks, ...more };
}

const isHour = (day) => day.length > 10;

/** Put a point without a value wherever a day or hour is missing, so that no line crosses a gap. */
function withGaps(days) {
  const time = (day) => Date.parse(isHour(day) ? `${day.replace(" ", "T")}Z` : day), step = isHour(days[0]) ? 36e5 : 864e5;
  const places = days.flatMap((day, i) => (i && time(day) - time(days[i - 1]) > step ? [-i, i] : [i]));
  const after = (day) => new Date(time(day) + step).toISOString().replace("T", " ").slice(0, day.length);
  return {
    x: places.map((i) => (i < 0 ? after(days[-i - 1]) : days[i])),
    spread: (values) => places.map((i) => (i < 0 ? null : values[i])),
  };
}

function dayAxis(days) {
  const step = Math.ceil(days.length / 4), ticks = days.filter((_, i) => (days.length - 1 - i) % step === 0);
  const span = (new Date(days.at(-1)) - new Date(days[0])) / 864e5;
  const tickformat = isHour(days[0]) ? "%b %-d<br>%H:%M" : span > 300 ? "%b %-d<br>%Y" : "%b %-d";
  return { type: "date", ticklabelstandoff: 7, tickformat, showgrid: false, nticks: 4, ...(span < 2 * days.length && { tickvals: ticks }) };
}

// ---- Charts

function draw(parent, height, traces, { xaxis, yaxis, ...more }) {
  const usual = { automargin: true, zeroline: false, gridcolor: "#eef1f5", exponentformat: "none", ticklabelstandoff: 3, separatethousands: true, nticks: 6 };
  const layout = {
    height,
    margin: { l: 10, r: 14, t: 28, b: 10 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1c2530" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom", traceorder: "normal" },
    dragmode: false, // or a finger could not scroll past a chart
    xaxis: { ...usual, ...xaxis },
    yaxis: { ...usual, ...yaxis },
    ...more,
  };
  Plotly.newPlot(add(parent, "div"), traces, layout, { displayModeBar: false, responsive: true });
}

const hover = (texts) => ({ hovertext: texts, hoverinfo: "text" });

/** Counts beside their estimate, on one logarithmic colour scale that reaches up to the peak. */
function drawHeatMaps(parent, data, { height, cellName, area, trace, layout }) {
  const heights = (events) => events.map((row, i) => row.map((value, j) => value / area(i, j)));
  const peak = [data.counted, data.estimated].flatMap(heights).flat().reduce((a, b) => Math.max(a, b), 1);
  const least = Math.min(Math.max(peak / 10 ** DECADES, 0.01), 0.3);
  const ticks = roundValues(least, peak, Math.log10, Math.log10(peak / least) / 6);
  const colorbar = { thickness: 10, xpad: 22, outlinewidth: 0, tickvals: ticks.map(Math.log10), ticktext: ticks.map((tick) => number(tick)) };
  const colours = { colorscale: HEAT, zmin: Math.log10(least), zmax: Math.log10(peak), colorbar };

  const pair = add(parent, "div", "", "columns");
  const sides = { counted: add(pair, "div"), estimated: add(pair, "div") };
  for (const [side, place] of Object.entries(sides)) {
    add(place, "p", side === "counted" ? "Counted events" : "Estimated events", "note");
    const z = heights(data[side]).map((row) => row.map((value) => Math.log10(Math.max(value, least))));
    const texts = data[side].map((row, i) => row.map((_, j) =>
      `${cellName(i, j)}<br>counted ${number(data.counted[i][j])}, estimated ${number(data.estimated[i][j])}`));
    const margin = { l: 10, r: 10, t: 4, b: 10 };
    // On a phone the scale lies above the map, which needs all the width.
    const bar = place.clientWidth < 450 && { colorbar: { ...colorbar, orientation: "h", xpad: 0, y: 1, yanchor: "bottom" } };
    draw(place, height + (bar ? 50 : 0), [{ type: "heatmap", z, ...colours, ...bar, ...trace, ...hover(texts) }], { margin, ...layout(place) });
  }
}

const CHARTS = {
  days(parent, { days, lines }) {
    const { x, spread } = withGaps(days);
    const styles = [{ color: ESTIMATED }, { color: "#8793a1", dash: "dot" }, { color: MARK, dash: "dash" }, { color: "#2e7d4f" }, { color: "#9a6200" }];
    const traces = lines.map(([name, y], n) => ({
      x, y: spread(y), name: plain(name), mode: n ? "lines" : "lines+markers", line: styles[n], marker: { size: 4 }, cliponaxis: false,
      ...hover(spread(y.map((value, i) => (value === null ? "" : `${days[i]}: ${number(value)} (${plain(name)})`)))),
    }));
    const values = lines.flatMap(([, y]) => y), [least, peak] = [Math.min(...values, 0), Math.max(...values, 0)];
    draw(parent, lines.length > 3 ? 240 : 190, traces, { xaxis: dayAxis(x), yaxis: { range: [1.1 * least, 1.1 * peak || 1] } });
  },

  spectrum(parent, { values, threshold }) {
    const x = values.map((_, i) => i + 1), ends = [0.5, values.length + 0.5];
    const [low, high] = [Math.min(...values, threshold) / 1.3, Math.max(...values, threshold) * 1.3];
    const ticks = roundValues(low, high, Math.log10, Math.log10(high / low) / 5);
    const logarithmic = { type: "log", range: [low, high].map(Math.log10), tickvals: ticks, ticktext: ticks.map((tick) => number(tick)) };
    draw(parent, 220, [
      { x, y: values, name: "strength", mode: "markers", marker: { color: ESTIMATED }, ...hover(values.map((value) => number(value))) },
      { x: ends, y: [threshold, threshold], name: "noise", mode: "lines", line: { color: MARK, dash: "dash" }, hoverinfo: "skip" },
    ], {
      xaxis: { range: ends, dtick: Math.ceil(values.length / 6), showgrid: false },
      yaxis: high > 20 * low ? logarithmic : { rangemode: "tozero" },
    });
  },

  shares(parent, { names, ticks = names, counted, percents, events, axis }) {
    const partner = axis === "y" ? X_NAME : Y_NAME;
    const share = number(Math.min(percents.reduce((a, b) => a + b, 0), 100));
    add(parent, "p", `The likeliest values of ${partner} for it, and any others that it has had most often. Together they have an estimated ${share}%.`, "note");
    const y = names.map((_, i) => i);
    const texts = names.map((name, i) => `${wrapped(name)}<br>counted ${number(counted[i])} of ${eventsText(events)}<br>estimated ${number(percents[i])}%`);
    const bars = (name, x, color, text) => ({ type: "bar", orientation: "h", name, x, y, marker: { color }, text, textposition: "outside", textfont: { size: 10 }, constraintext: "none", cliponaxis: false, ...hover(texts) });
    const shares = counted.map((count) => (100 * count) / events);
    draw(parent, 90 + 30 * names.length, [
      bars("counted", shares, COUNTED, counted.map((count, i) => `${number(shares[i])}% (${number(count)})`)),
      bars("estimated", percents, ESTIMATED, percents.map((percent) => `${number(percent)}%`)),
    ], {
      xaxis: { range: [0, Math.max(...shares, ...percents) * (parent.clientWidth < 500 ? 1.6 : 1.15)], ticksuffix: "%", tickangle: 0, nticks: parent.clientWidth < 500 ? 4 : 6 },
      yaxis: labelAxis(ticks, partner, { autorange: "reversed", tickfont: { size: 12 } }),
    });
  },

  histogram(parent, { scale, counted, estimated, p99 }) {
    const { bars, axis, place, places } = barsOf(scale, Y_NAME);
    const heights = (events) => events.map((value, i) => value / bars[i].width);
    const steps = (events) => ({ x: places, y: [...heights(events), 0], mode: "lines", hoverinfo: "skip" });
    const texts = bars.map(({ name }, i) => `${name}<br>counted ${number(counted[i])}, estimated ${number(estimated[i])}`);
    const top = 1.08 * Math.max(...heights(counted), ...heights(estimated));
    draw(parent, 300, [
      { ...steps(counted), name: "counted", line: { shape: "hv", width: 0 }, fill: "tozeroy", fillcolor: COUNTED },
      { ...steps(estimated), name: "estimated", line: { shape: "hv", color: ESTIMATED } },
      { x: [place(p99), place(p99)], y: [0, top], name: "p99", mode: "lines", line: { color: MARK, dash: "dash", width: 1.5 }, hoverinfo: "skip" },
      { x: bars.map((bar) => bar.middle), y: heights(estimated), mode: "none", showlegend: false, ...hover(texts) },
    ], { xaxis: { ...axis, showgrid: false, ticks: "outside" }, yaxis: { title: { text: "events" }, range: [0, top] }, hovermode: "x" });
  },

  pairs(parent, data) {
    const isNarrow = parent.clientWidth < 450;
    const [rows, columns] = [data.rows, data.columns].map(({ names, ticks = names, short = ticks }) => (isNarrow ? short : ticks));
    // Where not all labels fit along the bottom, every second or third is named.
    const fitting = (place) => {
      const step = Math.ceil((13 * columns.length) / Math.max(place.clientWidth - (isNarrow ? 40 : 90) - 6 * Math.max(...rows.map((name) => name.length)), 60));
      return columns.map((name, j) => (j % step ? "" : name));
    };
    drawHeatMaps(parent, data, {
      height: 70 + 13 * Math.max(rows.length, 10) + 6 * Math.max(...columns.map((name) => name.length)),
      cellName: (i, j) => `${wrapped(data.rows.names[i])}<br>and ${wrapped(data.columns.names[j])}`,
      area: () => 1,
      trace: {},
      layout: (place) => ({
        xaxis: labelAxis(fitting(place), Y_NAME, { tickangle: -90 }),
        yaxis: labelAxis(rows, X_NAME, { autorange: "reversed" }),
      }),
    });
  },

  density(parent, data) {
    const [across, up] = data.scales.map((scale, n) => barsOf(scale, data.names[n]));
    const proportions = data.aspect ? { scaleanchor: "x", scaleratio: data.aspect, constrain: "domain" } : {};
    drawHeatMaps(parent, data, {
      height: 380,
      cellName: (i, j) => `${plain(data.names[0])} ${across.bars[j].name}<br>${plain(data.names[1])} ${up.bars[i].name}`,
      area: (i, j) => up.bars[i].width * across.bars[j].width,
      trace: { x: across.places, y: up.places },
      layout: () => ({
        xaxis: { ...across.axis, constrain: "domain", nticks: 5, ticks: "outside" },
        yaxis: { ...up.axis, ...proportions, ticks: "outside" },
      }),
    });
  },
};

// ---- The search

function runSearch([ofX, { entries: ofY }]) {
  const entries = [...ofX, ...ofY];
  const [query, matches, chosen] = ["query", "matches", "chosen"].map((id) => document.getElementById(id));
  const fullName = ({ name, group, axis }) => (axis === "y" ? `${Y_NAME} ` : "") + (group ? `${name} (${group})` : name);

  function show(entry) {
    clear(chosen);
    if (!entry) return;
    if (entry.name) add(chosen, "h3", `${fullName(entry)}: ${eventsText(entry.events)}`);
    if (entry.caption) add(chosen, "p", entry.caption, "note");
    CHARTS[entry.type](chosen, entry);
  }

  /** Entries run from the largest to the rarest. Without a query, some of every size are offered. */
  function found(text) {
    if (!text) {
      const count = Math.min(MOST_MATCHES, ofX.length);
      return Array.from({ length: count }, (_, n) => ofX[Math.round((n * (ofX.length - 1)) / Math.max(count - 1, 1))]);
    }
    // The page has only the beginning of a very long label.
    const isExact = ({ name }) => (name.endsWith("…") && text.startsWith(name.slice(0, -1).toLowerCase())) || name.toLowerCase() === text;
    const hasWords = (name) => text.split(/\s+/).every((word) => name.toLowerCase().includes(word));
    const having = entries.filter((entry) => isExact(entry) || hasWords(fullName(entry)));
    // A label of y that the page has no chart of may still be among those of some x.
    if (!having.length) return entries.filter((entry) => entry.type === "shares" && entry.names.some(hasWords));
    return [...having.filter(isExact), ...having.filter((entry) => !isExact(entry))];
  }

  function update() {
    const all = found(query.value.trim().toLowerCase());
    matches.replaceChildren();
    const buttons = all.slice(0, MOST_MATCHES).map((entry) => {
      const button = add(matches, "button", `${fullName(entry)} · ${number(entry.events)}`);
      button.onclick = () => {
        buttons.forEach((other) => other.setAttribute("aria-pressed", other === button));
        show(entry);
      };
      return button;
    });
    if (all.length > MOST_MATCHES) add(matches, "span", `and ${number(all.length - MOST_MATCHES)} more`, "note");
    if (all.length) return buttons[0].onclick();
    add(matches, "span", "Nothing on this page matches.", "note");
    show(null);
  }

  query.oninput = update;
  update();
}

function stackWideTables() {
  for (const table of document.querySelectorAll(".table")) {
    table.classList.remove("stacked");
    table.classList.toggle("stacked", table.scrollWidth > table.clientWidth);
  }
}
