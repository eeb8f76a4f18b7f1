
const byId = id => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const COMPONENTS = ["E11", "E22", "E12 (tensor shear)"], STAGES = ["Before", "After"], LOST = 255;
const [GREY, ORANGE, BLUE] = ["#9a9a9a", "#e08214", "#2166ac"];
const COLOURS = [BLUE, ORANGE, "#1b9e77", "#b2182b", "#9e4fb5", "#8c6d31", "#17becf", "#555555"];
const withUnit = (name, unit) => (unit ? `${name} [${unit}]` : name);

async function unpack(text, Type) {
  const bytes = Uint8Array.from(atob(text), letter => letter.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Type(await new Response(stream).arrayBuffer());
}

// The strain that a colour code stands for: the inverse of the frame's piecewise linear scale.
function describe(code, [strains, places]) {
  if (code === LOST) return "lost";
  const place = code / 254, piece = places.length > 2 && place > places[1] ? 1 : 0;
  const strain = strains[piece] + (strains[piece + 1] - strains[piece]) * (place - places[piece]) / (places[piece + 1] - places[piece]);
  if (place < places[0] + 0.002) return `${short(strains[0])} or less`;
  return place > places.at(-1) - 0.002 ? `${short(strains.at(-1))} or more` : `about ${short(strain)}`;
}

// Builds one map. Returns a function that draws the map of that number, on a scale.
function mapPanel(parent, stage, counted, {codes, nearest, least, negatives}) {
  const [height, width] = data.shape, figure = add(parent, "figure");
  const style = `width: min(100%, ${270 * width / height}px)`;
  const canvas = add(figure, "canvas", {width, height, style}), caption = add(figure, "figcaption");
  const image = new ImageData(width, height), pixels = new Uint32Array(image.data.buffer);
  const palette = new Uint32Array(Uint8Array.from(data.palette.flat()).buffer);
  return (number, scale) => {
    const values = codes.subarray(number * data.points, (number + 1) * data.points);
    for (let pixel = 0; pixel < pixels.length; pixel++) {
      pixels[pixel] = nearest[pixel] < data.points ? palette[values[nearest[pixel]]] : 0;
    }
    canvas.getContext("2d").putImageData(image, 0, 0);
    const count = counted ? `, ${negatives[number]} points below ${data.negative}` : "";
    const summary = (caption.textContent = `${stage}: minimum ${short(least[number])}${count}`);
    canvas.onmouseleave = () => (caption.textContent = summary);
    canvas.onmousemove = event => {
      const column = Math.floor(event.offsetX / canvas.clientWidth * width);
      const point = nearest[Math.floor(event.offsetY / canvas.clientHeight * height) * width + column];
      caption.textContent = point < data.points ? `${stage}: here ${describe(values[point], scale)}` : summary;
    };
  };
}

// Builds the maps of one component. Returns a function that shows a position of the slider.
function mapColumn(component, arrays) {
  const column = add(byId("maps"), "div");
  add(column, "h3", {}, COMPONENTS[component]);
  const panels = STAGES.map(stage => mapPanel(column, stage, component < 2, arrays));
  const bar = add(column, "div", {class: "bar"}), ticks = add(column, "div", {class: "ticks"});
  return position => {
    const number = 3 * position + component, [strains, places] = data.scales[number];
    panels.forEach((draw, stage) => draw(2 * number + stage, data.scales[number]));
    const colours = data.palette.slice(Math.round(254 * places[0]), Math.round(254 * places.at(-1)) + 1);
    bar.style.background = `linear-gradient(to right, ${colours.map(colour => `rgb(${colour.slice(0, 3)})`)})`;
    ticks.replaceChildren();
    for (const strain of strains) add(ticks, "span", {}, short(strain));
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
  const arrays = {codes: Uint8Array, nearest: Uint16Array, least: Float32Array, negatives: Float32Array}, curves = {};
  for (const name in arrays) arrays[name] = await unpack(data[name], arrays[name]);
  for (const name in data.curves) curves[name] = await unpack(data.curves[name], Float32Array);

  const [left, right, low, high] = data.extent.map(value => short(value, 4));
  byId("axes").textContent = `${withUnit("x", data.lengthUnit)} runs right from ${left} to ${right}, and y runs ${data.yDown ? "down" : "up"} from ${low} to ${high}.`;

  const slider = byId("slider"), columns = [0, 1, 2].map(component => mapColumn(component, arrays));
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
  show(data.start);
}

const ready = main();
