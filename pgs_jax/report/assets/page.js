
const byId = id => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const UNDER = 0, OVER = 254, LOST = 255, MAPS = data.groups.reduce((count, group) => count + group.stages.length, 0);
const [GREY, ORANGE, BLUE] = ["#9a9a9a", "#e08214", "#2166ac"];
const COLOURS = [BLUE, ORANGE, "#1b9e77", "#b2182b", "#9e4fb5", "#8c6d31", "#17becf", "#555555"];
const backdrop = data.picture && `data:image/jpeg;base64,${data.picture.jpeg}`;
const withUnit = (name, unit) => (unit ? `${name} [${unit}]` : name);

async function unpack(text, Type) {
  const bytes = Uint8Array.from(atob(text), letter => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Type(await new Response(stream).arrayBuffer());
}

// A piecewise linear map, from one list of knots to another.
function between(value, from, to) {
  const piece = from.length > 2 && value > from[1] ? 1 : 0;
  return to[piece] + (to[piece + 1] - to[piece]) * (value - from[piece]) / (from[piece + 1] - from[piece]);
}

function describe(code, [values, places]) {
  if (code === LOST) return "no value";
  if (code === UNDER || code === OVER) return code === UNDER ? `below ${short(values[0])}` : `above ${short(values.at(-1))}`;
  return `about ${short(between((code - 1) / 252, places, values))}`;
}

// The colour of each code of a frame's own scale, when it is drawn on the scale `shown`.
function colours(palette, own, shown) {
  if (palette === "flags") return Array.from({length: 256}, (_, code) => (code === LOST ? [154, 154, 154, 255] : code > 127 ? [224, 130, 20, 255] : [238, 241, 244, 255]));
  return data.palettes[palette].map((colour, code, all) => {
    if (code === LOST) return colour;
    const ownPlace = Math.min(Math.max((code - 1) / 252, own[1][0]), own[1].at(-1));
    const place = own === shown ? ownPlace : between(between(ownPlace, own[1], own[0]), ...shown);
    return all[1 + Math.round(252 * Math.min(Math.max(place, 0), 1))];
  });
}

function drawCuts(context, open) {
  const [left, right, low, high] = data.extent, {width, height} = context.canvas;
  const x = value => width * (value - left) / (right - left);
  const y = value => height * (data.yDown ? value - low : high - value) / (high - low);
  context.lineWidth = Math.max(width, height) / 130;
  context.lineCap = "round";
  context.beginPath();
  data.cuts.forEach(([x0, y0, x1, y1], segment) => {
    if (!open[segment]) return;
    context.moveTo(x(x0), y(y0));
    context.lineTo(x(x1), y(y1));
  });
  context.stroke();
}

// Builds one map. Returns a function that draws it at a position of the slider.
function mapPanel(parent, group, stage, map, {codes, nearest, open, least, most, negatives, flagged}) {
  const [height, width] = data.shape, figure = add(parent, "figure");
  const [left, top, wide, high] = data.picture?.box ?? [0, 0, 1, 1], shape = width / wide / (height / high);
  const frame = add(figure, "div", {class: data.picture ? "frame over" : "frame", style: `width: min(100%, ${300 * shape}px); aspect-ratio: ${shape}`});
  if (data.picture) frame.style.backgroundImage = `url(${backdrop})`;
  const style = `left: ${100 * left}%; top: ${100 * top}%; width: ${100 * wide}%; height: ${100 * high}%`;
  const canvas = add(frame, "canvas", {width, height, style}), caption = add(figure, "figcaption");
  const image = new ImageData(width, height), pixels = new Uint32Array(image.data.buffer);
  return (position, own, shown) => {
    const number = position * MAPS + map, values = codes.subarray(number * data.points, (number + 1) * data.points);
    const palette = new Uint32Array(Uint8Array.from(colours(group.palette, own, shown).flat()).buffer);
    for (let pixel = 0; pixel < pixels.length; pixel++) {
      pixels[pixel] = nearest[pixel] < data.points ? palette[values[nearest[pixel]]] : 0;
    }
    canvas.getContext("2d").putImageData(image, 0, 0);
    if (stage !== "Before") drawCuts(canvas.getContext("2d"), open.subarray(position * data.cuts.length));
    if (group.palette === "flags") return (caption.textContent = `${flagged[position]} outliers in orange; open cracks in black`);
    const count = group.counted ? `, ${negatives[number]} points below ${data.negative}` : "";
    const summary = (caption.textContent = `${stage}: minimum ${short(least[number])}, maximum ${short(most[number])}${count}`);
    canvas.onmouseleave = () => (caption.textContent = summary);
    canvas.onmousemove = event => {
      const column = Math.floor(event.offsetX / canvas.clientWidth * width);
      const point = nearest[Math.floor(event.offsetY / canvas.clientHeight * height) * width + column];
      caption.textContent = point < data.points ? `${stage}: here ${describe(values[point], own)}` : summary;
    };
  };
}

// The maps of a column as they are shown, with their captions and their scale, as an SVG element.
function mapDrawing(column) {
  const svg = document.createElementNS("http://www.w3.org/2000/svg", "svg"), origin = column.getBoundingClientRect();
  const box = node => (({x, y, width, height}) => ({x: x - origin.x, y: y - origin.y, width, height}))(node.getBoundingClientRect());
  svg.setAttribute("viewBox", `-20 0 ${origin.width + 40} ${origin.height}`);
  for (const canvas of column.querySelectorAll("canvas")) {
    if (backdrop) add(svg, "image", {...box(canvas.parentNode), href: backdrop, preserveAspectRatio: "none"});
    add(svg, "image", {...box(canvas), href: canvas.toDataURL(), preserveAspectRatio: "none", opacity: backdrop ? 0.85 : 1});
  }
  const bar = column.querySelector(".bar"), {x, y, width, height} = box(bar), ramp = bar.style.background.match(/rgb\([^)]*\)/g) ?? [];
  ramp.forEach((fill, step) => add(svg, "rect", {x: x + width * step / ramp.length, y, width: width / ramp.length + 0.5, height, fill}));
  for (const node of column.querySelectorAll("h3, figcaption, .ticks span")) {
    const place = box(node), align = getComputedStyle(node).textAlign, share = {left: 0, center: 0.5, right: 1}[align];
    const anchor = {left: "start", center: "middle", right: "end"}[align];
    add(svg, "text", {x: place.x + share * place.width, y: place.y + 13, "text-anchor": anchor, "font-size": 10}, node.textContent);
  }
  return svg;
}

// Builds the maps that share a scale. Returns a function that shows a position of the slider.
function mapColumn(number, arrays) {
  const group = data.groups[number], column = add(byId(number < 3 ? "maps" : "decided"), "div", {style: `grid-row: span ${group.stages.length + 4}`});
  const first = data.groups.slice(0, number).reduce((count, each) => count + each.stages.length, 0);
  add(column, "h3", {}, group.title);
  const panels = group.stages.map((stage, offset) => mapPanel(column, group, stage, first + offset, arrays));
  const bar = add(column, "div", {class: "bar"}), ticks = add(column, "div", {class: "ticks"});
  saveLinks(column, group.title, {svg: () => mapDrawing(column)});
  return position => {
    const own = group.scales[position], shown = byId("fixed").checked ? group.scales.at(-1) : own, [values, places] = shown;
    for (const draw of panels) draw(position, own, shown);
    if (group.palette === "flags") return;
    const ramp = data.palettes[group.palette].slice(1 + Math.round(252 * places[0]), 2 + Math.round(252 * places.at(-1)));
    bar.style.background = `linear-gradient(to right, ${ramp.map(colour => `rgb(${colour.slice(0, 3)})`)})`;
    ticks.replaceChildren();
    for (const value of values) add(ticks, "span", {}, short(value));
  };
}

// Builds the charts that the data allows. Returns their functions that mark a frame.
function drawCharts(curves, pick) {
  const present = lines => lines.map(([key, name, colour]) => ({y: curves[key], name, colour})).filter(line => line.y);
  const overFrames = {x: curves.after.map((_, frame) => frame), xLabel: "frame", byFrame: true};
  // Labels that differ in nearly every frame are not protocols, and get one line.
  const protocols = data.protocols.length <= 24 ? [...new Set(curves.protocol)] : [null];
  const stress = (name, component) => ({
    x: curves[`stretch${name}`],
    xLabel: "mean stretch",
    yLabel: withUnit(`first Piola-Kirchhoff ${component}`, data.stressUnit),
    lines: !curves[`stress${name}`] ? [] : protocols.map((label, order) => ({
      name: data.protocols[label],
      colour: COLOURS[order % COLOURS.length],
      y: curves[`stress${name}`].map((value, frame) => (label === null || curves.protocol[frame] === label ? value : NaN)),
    })),
  });
  const charts = {
    minimum: {...overFrames, yLabel: "strain", lines: present([
      ["rough", "finite differences", GREY], ["before", "smoothed, no constraint", ORANGE], ["after", "result", BLUE]])},
    moved: {...overFrames, yLabel: withUnit("displacement", data.lengthUnit), lines: present([
      ["misfit", "result less input", GREY], ["noise", "estimated noise", ORANGE], ["moved", "moved by the constraint", BLUE]])},
    stressX: stress("X", "P11"),
    stressY: stress("Y", "P22"),
  };
  return Object.entries(charts).flatMap(([id, options]) => {
    const empty = (byId(id).parentNode.hidden = !options.x || !options.lines.length);
    return empty ? [] : [chart(byId(id), {...options, pick})];
  });
}

function frameLabel(curves, frame) {
  const protocol = data.protocols[curves.protocol[frame]];
  return [
    `Frame ${frame}`,
    Number.isFinite(curves.time?.[frame]) && `${short(curves.time[frame], 6)} s`,
    protocol && `protocol ${protocol}`,
    `${["no axis", "E11", "E22", "E11 and E22"][curves.constrained[frame]]} constrained`,
    curves.converged?.[frame] === 0 && "not converged",
  ].filter(Boolean).join(" · ");
}

async function main() {
  const arrays = {codes: Uint8Array, nearest: Uint16Array, open: Uint8Array, least: Float32Array, most: Float32Array, negatives: Float32Array, flagged: Float32Array}, curves = {};
  for (const name in arrays) arrays[name] = await unpack(data[name], arrays[name]);
  for (const name in data.curves) curves[name] = await unpack(data.curves[name], Float32Array);

  const [left, right, low, high] = data.extent.map(value => short(value, 4));
  byId("axes").textContent = `${withUnit("x", data.lengthUnit)} runs right from ${left} to ${right}, and y runs ${data.yDown ? "down" : "up"} from ${low} to ${high}.`;

  const slider = byId("slider"), columns = data.groups.map((_, number) => mapColumn(number, arrays));
  const markers = drawCharts(curves, frame => {
    const distances = data.frames.map(mapped => Math.abs(mapped - frame));
    show(distances.reduce((best, distance, position) => (distance < distances[best] ? position : best), 0));
  });
  function show(position) {
    slider.value = position;
    byId("frame").textContent = frameLabel(curves, data.frames[position]);
    slider.setAttribute("aria-valuetext", `frame ${data.frames[position]}`);
    for (const draw of columns) draw(position);
    for (const mark of markers) mark(data.frames[position]);
  }
  slider.max = data.frames.length - 1;
  slider.addEventListener("input", () => show(slider.valueAsNumber));
  byId("fixed").addEventListener("change", () => show(slider.valueAsNumber));
  show(data.start);
}

const ready = main();
