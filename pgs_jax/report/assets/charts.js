"use strict";

// Text only ever enters the page through textContent, so labels cannot become markup.
function add(parent, tag, attributes = {}, text = "") {
  const inSvg = tag === "svg" || parent instanceof SVGElement;
  const node = inSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

function short(value, digits = 3) {
  return Number.isFinite(value) ? String(Number(value.toPrecision(digits))) : "none";
}

// Links that save files. Each maker gives an SVG element or CSV text when its link is used.
function saveLinks(parent, title, makers) {
  const line = add(parent, "p", {class: "save"}, "Save as");
  for (const [kind, make] of Object.entries(makers)) {
    line.append(" ");
    const link = add(line, "a", {href: "#", download: `${title.replace(/[^A-Za-z0-9]+/g, "_")}.${kind}`}, kind.toUpperCase());
    link.addEventListener("click", () => {
      const made = make();
      if (kind === "svg") made.setAttribute("font-family", "sans-serif");
      const text = kind === "svg" ? new XMLSerializer().serializeToString(made) : `\ufeff${made}`;
      link.href = `data:${kind === "svg" ? "image/svg+xml" : "text/csv"};charset=utf-8,${encodeURIComponent(text)}`;
    });
  }
}

// An apostrophe keeps a formula as text in a spreadsheet.
const csvText = text => `"${text.replace(/(^|[;\t\r\n])(?=[\s"]*[=+\-@])/g, "$1'").replaceAll('"', '""')}"`;

// Round ticks over all the finite values, and the map from a value to the pixels from `start` to `end`.
function axis(arrays, start, end, leastStep = 0) {
  let low = Infinity, high = -Infinity;
  for (const array of arrays) for (const value of array) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  if (low > high) [low, high] = [0, 1];
  const margin = Math.max((high - low) * 0.03, Math.abs(high) * 1e-5) || 0.5;
  [low, high] = [low - margin, high + margin];
  const rough = (high - low) / 7, decade = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max(leastStep, [1, 2, 5, 10].find(factor => factor * decade >= rough) * decade);
  const ticks = [];
  for (let count = Math.ceil(low / step); count * step <= high; count++) ticks.push(count * step);
  return {ticks, pixel: value => start + (end - start) * (value - low) / (high - low)};
}

// Draws lines {name, colour, y} against x, each with one value a frame; NaN leaves a gap.
// A click calls `pick` with the nearest frame. Returns a function that marks a frame.
function chart(parent, {x, lines, xLabel, yLabel, byFrame, pick}) {
  const [left, right, top, bottom] = [68, 530, 8, 240];
  const across = axis([x], left, right, byFrame ? 1 : 0), up = axis([[0], ...lines.map(line => line.y)], bottom, top);
  const svg = add(parent, "svg", {viewBox: "0 0 540 282", "font-size": 12, role: "img", "aria-label": `${yLabel} against ${xLabel}`});
  for (const tick of up.ticks) {
    const y = up.pixel(tick);
    add(svg, "line", {x1: left, x2: right, y1: y, y2: y, stroke: tick === 0 ? "#7c8592" : "#e8ebee"});
    add(svg, "text", {x: left - 6, y: y + 4, "text-anchor": "end"}, short(tick, 7));
  }
  for (const tick of across.ticks) {
    add(svg, "text", {x: across.pixel(tick), y: bottom + 16, "text-anchor": "middle"}, short(tick, 7));
  }
  add(svg, "text", {x: (left + right) / 2, y: bottom + 35, "text-anchor": "middle"}, xLabel);
  add(svg, "text", {transform: `translate(12 ${(top + bottom) / 2}) rotate(-90)`, "text-anchor": "middle"}, yLabel);

  const place = (line, frame) => [across.pixel(x[frame]), up.pixel(line.y[frame])];
  const known = (line, frame) => Number.isFinite(x[frame] + line.y[frame]);
  const legend = add(parent, "div", {class: "legend"});
  for (const line of lines) {
    let d = "";
    for (let frame = 0; frame < x.length; frame++) {
      if (!known(line, frame)) continue;
      const point = place(line, frame).map(pixel => pixel.toFixed(1)).join(" ");
      d += known(line, frame - 1) ? `L${point}` : `M${point}h0`;
    }
    add(svg, "path", {d, fill: "none", stroke: line.colour, "stroke-width": 1.5, "stroke-linecap": "round", "stroke-linejoin": "round"});
    if (line.name) add(legend, "span", {style: `--colour: ${line.colour}`}, line.name);
  }

  const rows = line => [...x].flatMap((value, frame) => (known(line, frame) ? [[csvText(line.name ?? ""), short(value, 7), short(line.y[frame], 7)]] : []));
  saveLinks(parent, `${yLabel} against ${xLabel}`, {
    csv: () => [["series", xLabel, yLabel].map(csvText), ...lines.flatMap(rows)].join("\n") + "\n",
    svg: () => {
      const copy = svg.cloneNode(true);
      copy.lastChild.remove();  // the marks of the frame that is shown
      lines.forEach((line, row) => add(copy, "text", {x: left + 10, y: top + 14 * (row + 1), fill: line.colour}, line.name ?? ""));
      return copy;
    },
  });

  svg.addEventListener("click", event => {
    const click = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    let nearest = 0, least = Infinity;
    for (const line of lines) for (let frame = 0; frame < x.length; frame++) {
      const [px, py] = place(line, frame), distance = Math.hypot(px - click.x, byFrame ? 0 : py - click.y);
      if (distance < least) [nearest, least] = [frame, distance];
    }
    pick(nearest);
  });

  const marks = add(svg, "g");
  return frame => {
    marks.replaceChildren();
    for (const line of lines.filter(line => known(line, frame))) {
      const [cx, cy] = place(line, frame);
      add(marks, "circle", {cx, cy, r: 4, fill: line.colour, stroke: "#fff"});
    }
    const at = across.pixel(frame);
    if (byFrame) add(marks, "line", {x1: at, x2: at, y1: top, y2: bottom, stroke: "#1c2430", "stroke-dasharray": "2 3"});
  };
}
