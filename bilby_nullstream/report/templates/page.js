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

// The inverses of the two projections in plot/sky_panel.py. Off the sky there is no direction.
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

function makePointable(map) {
  const data = JSON.parse(map.querySelector("script").textContent);
  const galaxies = data.galaxies.map(([name, ra, dec]) => (
    { name, v: unitVector(ra * DEGREE, dec * DEGREE) }
  ));
  map.querySelectorAll("img").forEach((image, index) => {
    const view = data.views[index];
    const levels = atob(view.levels);
    const [left, bottom, right, top] = view.box;
    const [rows, columns] = view.shape;
    const digits = Math.max(1, Math.ceil(-Math.log10((2 * view.half[0]) / columns / DEGREE)));
    const point = (event) => {
      const frame = image.getBoundingClientRect();
      const u = ((event.clientX - frame.left) / frame.width - left) / (right - left);
      const v = ((frame.bottom - event.clientY) / frame.height - bottom) / (top - bottom);
      if (!(u >= 0 && u < 1 && v >= 0 && v < 1)) return;
      const [x, y] = [(2 * u - 1) * view.half[0], (2 * v - 1) * view.half[1]];
      const direction = view.centre ? lambert(x, y, view.centre) : mollweide(x, y);
      if (!direction) return;
      const [ra, dec] = direction.map((angle) => (angle / DEGREE).toFixed(digits));
      const step = levels.charCodeAt(Math.floor(v * rows) * columns + Math.floor(u * columns));
      const level = step === view.steps ? "over 99.5" : ((100 * step) / view.steps).toFixed(1);
      const lines = [`RA ${ra}°, Dec ${dec < 0 ? "" : "+"}${dec}°: credible level ${level}%`];
      if (galaxies.length) lines.push(`Nearest ${data.among}: ${nearestGalaxy(galaxies, direction)}`);
      map.querySelector("output").textContent = lines.join("\n");
    };
    image.addEventListener("pointermove", point);
    image.addEventListener("pointerdown", point);
  });
}

document.querySelectorAll("th").forEach((th) => th.addEventListener("click", () => sortBy(th)));
document.querySelectorAll(".map").forEach(makePointable);
