// Figures as text. Each gives a dash for a figure that is not known.

const short = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

const orDash = (show) => (value) => (Number.isFinite(value) ? show(value) : "–");

function inUnits(units) {
  return orDash((value) => {
    const [size, name] = units.findLast(([size]) => value >= size) ?? units[0];
    const amount = value / size;
    return `${amount >= 1000 ? Math.round(amount) : short.format(amount)} ${name}`;
  });
}

export const count = orDash((value) => compact.format(Math.round(value)));
export const percent = orDash((share) => `${(share * 100).toFixed(1)}%`);
export const bytes = inUnits(["B", "KiB", "MiB", "GiB", "TiB"].map((name, n) => [1024 ** n, name]));
export const seconds = inUnits([
  [1e-9, "ns"], [1e-6, "µs"], [1e-3, "ms"], [1, "s"], [60, "min"], [3600, "h"], [86400, "d"],
]);
