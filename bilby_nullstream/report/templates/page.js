"use strict";
const DEGREE = Math.PI / 180;

function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const compare = (...rows) => {
    const cells = rows.map((row) => row.cells[heading.cellIndex]);
    if (heading.classList.contains("text")) {
      return sign * cells[0].textContent.localeCompare(cells[1].textContent, "en", { numeric: true });
    }
    const [a, b] = cells.map((cell) => parseFloat(cell.dataset.key));
    return isNaN(a) - isNaN(b) || sign * ((a > b) - (a < b)); // missing values go last
  };
  body.append(...[...body.rows].sort(compare));
}

function unitVector(ra, dec) {
  return [Math.cos(dec) * Math.cos(ra), Math.cos(dec) * Math.sin(ra), Math.sin(dec)];
}

// The inverses of the two projections in sky/panels.py. Off the sky there is no direction.
function mollweide(x, y) {
  const angle = Math.asin(y / Math.SQRT2);
  const across = x / (Math.sqrt(8) * Math.cos(angle));
  if (!(Math.abs(across) <= 1)) return null;
  return [Math.PI * (1 - across), Math.asin((2 * angle + Math.sin(2 * angle)) / Math.PI)];
}

function lambert(x, y, [ra, dec]) {
  const squared = x * x + y * y;
  const scale = Math.sqrt(1 - squared / 4);
  const [west, north] = [unitVector(ra - Math.PI / 2, 0), unitVector(ra, dec + Math.PI / 2)];
  const v = unitVector(ra, dec).map(
    (out, i) => scale * (x * west[i] + y * north[i]) + (1 - squared / 2) * out
  );
  const turn = 2 * Math.PI;
  return [(Math.atan2(v[1], v[0]) + turn) % turn, Math.atan2(v[2], Math.hypot(v[0], v[1]))];
}

function nearestGalaxy(galaxies, direction) {
  const [x, y, z] = unitVector(...direction);
  let best = { chord: Infinity };
  for (const { name, v } of galaxies) {
    const chord = Math.hypot(v[0] - x, v[1] - y, v[2] - z);
    if (chord < best.chord) best = { name, chord };
  }
  return `${best.name}, ${((2 * Math.asin(best.chord / 2)) / DEGREE).toFixed(2)}° away`;
}

// The nested HEALPix index of a direction (Górski et al. 2005). Up to order 24 it is an exact double.
function nestedIndex(ra, dec, order) {
  const [side, z, quarters] = [2 ** order, Math.sin(dec), ((2 * ra) / Math.PI) % 4];
  let face, x, y;
  if (Math.abs(z) <= 2 / 3) {
    const [rising, falling] = [-1, 1].map((s) => Math.floor(side * (0.5 + quarters + 0.75 * s * z)));
    const [a, b] = [Math.floor(rising / side), Math.floor(falling / side)];
    face = a === b ? (a % 4) + 4 : a < b ? a % 4 : (b % 4) + 8;
    [x, y] = [falling % side, side - 1 - (rising % side)];
  } else {
    const reach = side * Math.sqrt(6) * Math.sin(Math.PI / 4 - Math.abs(dec) / 2);
    const along = quarters % 1;
    const [a, b] = [along, 1 - along].map((part) => Math.min(Math.floor(part * reach), side - 1));
    face = Math.floor(quarters) + (z > 0 ? 0 : 8);
    [x, y] = z > 0 ? [side - 1 - b, side - 1 - a] : [a, b];
  }
  let index = face;
  for (let bit = order - 1; bit >= 0; bit--) {
    index = 4 * index + 2 * ((y >> bit) & 1) + ((x >> bit) & 1);
  }
  return index;
}

// A function from a direction to the credible level of the map's own pixel there, in words.
function credibleLevels({ order, starts, percents }) {
  const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const [firsts, levels] = [new Float64Array(bytes(starts).buffer), bytes(percents)];
  return (ra, dec) => {
    const index = nestedIndex(ra, dec, order);
    let [low, high] = [0, firsts.length];
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if (firsts[middle] <= index) low = middle;
      else high = middle;
    }
    return { 0: "under 1%", 100: "over 99%" }[levels[low]] ?? `${levels[low]}%`;
  };
}

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };

function makePointable(map) {
  const data = JSON.parse(map.querySelector("script").textContent);
  const levelAt = credibleLevels(data.levels);
  const galaxies = data.galaxies.map(([name, ra, dec]) => (
    { name, v: unitVector(ra * DEGREE, dec * DEGREE) }
  ));
  const cursors = [...map.querySelectorAll(".cursor")];
  const isPinned = () => cursors.some((cursor) => !cursor.hidden);
  const pin = (chosen) => cursors.forEach((cursor) => { cursor.hidden = cursor !== chosen; });

  // The level is that of the position as it is printed.
  function readOut(direction, digits, label = "") {
    const [ra, dec] = direction.map((angle) => (angle / DEGREE).toFixed(digits));
    const level = levelAt(ra * DEGREE, dec * DEGREE);
    const lines = [`${label}RA ${ra}°, Dec ${dec[0] === "-" ? "" : "+"}${dec}°: credible level ${level}`];
    if (galaxies.length) lines.push(`Nearest ${data.among}: ${nearestGalaxy(galaxies, direction)}`);
    map.querySelector("output").textContent = lines.join("\n");
  }

  map.querySelectorAll(".view").forEach((element, index) => {
    const view = data.views[index];
    const [left, bottom, right, top] = view.box;
    let place = view.peak; // from 0 to 1 across the axes, and up them
    const moveTo = (u, v) => {
      const [x, y] = [(2 * u - 1) * view.half[0], (2 * v - 1) * view.half[1]];
      const direction = view.centre ? lambert(x, y, view.centre) : mollweide(x, y);
      if (!(direction && u >= 0 && u <= 1 && v >= 0 && v <= 1)) return false;
      place = [u, v];
      cursors[index].style.left = `${100 * (left + u * (right - left))}%`;
      cursors[index].style.bottom = `${100 * (bottom + v * (top - bottom))}%`;
      readOut(direction, view.digits);
      return true;
    };
    const follow = (event) => {
      const frame = element.getBoundingClientRect();
      const u = ((event.clientX - frame.left) / frame.width - left) / (right - left);
      const v = ((frame.bottom - event.clientY) / frame.height - bottom) / (top - bottom);
      return moveTo(u, v);
    };
    element.addEventListener("pointermove", (event) => isPinned() || follow(event));
    element.addEventListener("click", (event) => pin(follow(event) && cursors[index]));
    element.addEventListener("keydown", (event) => {
      if (!(event.key in ARROWS || event.key === "Enter")) return;
      event.preventDefault();
      const [across, up] = (ARROWS[event.key] ?? [0, 0]).map((s) => s * (event.shiftKey ? 0.05 : 0.005));
      if (moveTo(place[0] + across, place[1] + up)) pin(cursors[index]);
    });
  });
  document.addEventListener("keydown", (event) => event.key === "Escape" && pin(null));
  readOut(data.peak, Math.max(...data.views.map((view) => view.digits)), "The peak is at ");
}

const widths = new ResizeObserver((changes) => changes.forEach(({ target }) => {
  target.classList.toggle("too-wide", target.scrollWidth > target.offsetWidth);
}));

document.querySelectorAll(".scrolls").forEach((element) => widths.observe(element));
document.querySelectorAll("th").forEach((th) => th.addEventListener("click", () => sortBy(th)));
document.querySelectorAll(".map").forEach(makePointable);
