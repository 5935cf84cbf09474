// A model's segments as a page. That of a backtest has what `--json` prints under `result`.

const METHODS = {
  segments: { color: "var(--accent)", meaning: "by the segment that the user held" },
  pool: { color: "var(--soft)", meaning: "one model for everyone" },
  majority: { color: "#b59a12", meaning: "the commonest outcome so far" },
  user: { color: "#2a9d78", meaning: "each user's own smoothed rate" },
  activity: { color: "#e8862a", meaning: "users grouped by number of events" },
  em: { color: "#d063b4", meaning: "latent classes fitted by EM" },
  bestsellers: { color: "var(--soft)", meaning: "everyone's most chosen items" },
  recency_frequency: { color: "#e8862a", meaning: "nine groups by recency and frequency" },
};

const HISTORIES = {
  new_users: "Users' first event",
  recent_users: "Users' events 2 to 5",
  known_users: "Users' later events",
  new_items: "Items' first event",
  known_items: "Items' later events",
};

const METRICS = [
  { key: "log_loss", title: "Log-loss", spell: format.four, change: format.signedFour, better: -1 },
  { key: "auc", title: "AUC", spell: format.three, change: format.signedThree, better: 1 },
  {
    key: "accuracy",
    title: "Accuracy",
    spell: format.share,
    change: format.signedShare,
    better: 1,
  },
];
const RECALL = {
  key: "recall",
  title: "Recall",
  spell: format.fineShare,
  change: format.signedFineShare,
  better: 1,
};
const LIFT = { key: "lift", title: "Lift", spell: format.fineTimes, better: 1 };
const titles = (metrics) => metrics.map(({ title }) => title);

/** A difference in one metric, coloured where its interval excludes zero. */
function estimate(difference, { key, change, better }) {
  const { value, low, high } = difference[key];
  if (low == null) return change(value);
  const tone = low * high <= 0 ? "" : value * better > 0 ? "good" : "bad";
  return [
    html("span", { class: tone }, change(value)),
    html("div", { class: "interval" }, `${change(low)} to ${change(high)}`),
  ];
}

/** One metric of several rivals, with the best in bold. */
function rivals(all, { key, spell, better }) {
  const best = Math.max(...all.map((metrics) => better * metrics[key]));
  const texts = all.map((metrics) => spell(metrics[key]));
  const isBest = (index) => texts[index] === spell(better * best) && new Set(texts).size > 1;
  return texts.map((text, index) => (isBest(index) ? html("b", {}, text) : text));
}

function methodTable({ methods, differences }, metrics) {
  const figures = metrics.map((metric) => rivals(Object.values(methods), metric));
  const compared = metrics.filter(({ change }) => change);
  const rows = Object.keys(methods).map((name, row) => [
    [html("b", {}, name), html("div", { class: "hint" }, METHODS[name].meaning)],
    ...figures.map((column) => column[row]),
    ...compared.map((metric) => differences[name] && estimate(differences[name], metric)),
  ]);
  return table(["Method", ...titles(metrics), ...titles(compared).map((one) => `Δ ${one}`)], rows);
}

/** `against` names the baseline that each number of segments is compared with. */
function candidateTable({ candidates }, metrics, against) {
  const figures = metrics.map((metric) => rivals(candidates, metric));
  const rows = candidates.map(({ segments, found, moved, ...rest }, row) => [
    segments === found ? String(found) : `${segments} (${found} at the end)`,
    ...figures.map((column) => column[row]),
    estimate(rest[`against_${against}`], metrics[0]),
    format.share(moved),
  ]);
  const difference = `${metrics[0].title} minus that of the ${against}`;
  return table(["Segments", ...titles(metrics), difference, "Moved by a snapshot"], rows);
}

/** Dates or, where the log is short, times of day; without times, shares of the log. */
function periodNames(periods) {
  const starts = periods.map(({ start }) => start);
  if (starts.includes(null))
    return periods.map((_, index) => format.shareTick(index / periods.length));
  const days = starts.map((start) => start.split("T")[0]);
  if (new Set(days).size > periods.length / 2) return days;
  return starts.map((start) => start.slice(-15, -4).replace("T", " "));
}

/** A line for each method. `gainOf(name, methods)` is its gain over the baseline in one period. */
function gainOverTime({ over_time: periods, methods }, { key, title, spell }, gainOf, width) {
  const names = Object.keys(methods).reverse();
  const gains = names.map((name) => periods.map(({ methods }) => gainOf(name, methods)));
  const area = frame(width, 250);
  const values = roundTicks(Math.min(...gains.flat()), Math.max(...gains.flat()), 5);
  const y = scale(ends(values), [area.bottom, area.top]);
  const { middle, ticks } = columns(area, periodNames(periods));
  const xs = periods.map((_, index) => middle(index));
  const lines = names.map((name, series) => {
    const dots = gains[series].map((gain, index) => {
      const figure = `${name}: ${title} ${spell(periods[index].methods[name][key])}`;
      return svg("circle", { cx: xs[index], cy: y(gain), r: 3 }, tooltip(figure));
    });
    const style = { stroke: METHODS[name].color, fill: METHODS[name].color };
    const line = svg("polyline", { points: path(xs, gains[series].map(y)) });
    return svg("g", { class: "series", style }, line, dots);
  });
  const swatch = (name) =>
    html("span", { class: "key", style: { "--color": METHODS[name].color } }, name);
  return [
    chart(
      area,
      "Each method's gain, over time",
      leftAxis(area, y, values, format.shareTick),
      lines,
      bottomAxis(area, ticks, "periods with equal numbers of events"),
    ),
    html("p", { class: "legend" }, Object.keys(methods).map(swatch)),
  ];
}

/** A baseline and the segments side by side, for each metric. */
function pairs(methods, baseline, metrics) {
  return metrics.map((metric) => {
    const [theirs, ours] = rivals([methods[baseline], methods.segments], metric);
    return [theirs, html("span", { class: "hint" }, " → "), ours];
  });
}

const SLICE_TITLES = ["Events", "Success", ...titles(METRICS)];
const sliceCells = ({ events, success_rate, methods }) => [
  format.whole(events),
  format.share(success_rate),
  ...pairs(methods, "pool", METRICS),
];

function historyTable({ result }) {
  const slices = Object.entries(result.by_history);
  const rows = slices.map(([name, slice]) => [HISTORIES[name], ...sliceCells(slice)]);
  return table(["", ...SLICE_TITLES], rows);
}

function segmentSliceTable({ by_segment: slices }, headings, cells) {
  const rows = slices.map((slice) => [
    slice.segment == null ? "none yet" : badge(slice.segment),
    slice.segment == null ? "" : format.whole(slice.users),
    ...cells(slice),
  ]);
  return table(["Segment", "Users at the end", ...headings], rows);
}

function verdictCard({ helped, verdict, reasons, question }, topic, notes) {
  return html(
    "section",
    { class: `card wide verdict ${helped ? "helped" : ""}` },
    html("h2", {}, topic && `${topic}: `, verdict),
    html("p", {}, reasons.join(" ")),
    [`Predicted from earlier events alone: ${question}.`, ...notes].map(hint),
  );
}

function counts(entries) {
  const shown = entries.map(([name, count]) => [name, format.whole(count)]);
  return html("dl", { class: "tiles wide" }, tiles(shown));
}

function backtestSummary(result) {
  const { choices, methods: labels, notes } = result;
  const names = ["Events", "Rejected", "Skipped", "Users", "Items", "Categories"];
  return [
    choices && verdictCard(choices, labels && "Next items", labels ? [] : notes),
    labels && verdictCard(result, choices && "Labels", notes),
    counts(names.map((name) => [name, result[name.toLowerCase()]]).filter(([, count]) => count)),
  ].filter(Boolean);
}

const DELTA =
  "Δ is the segments minus the method, with a 95% interval from a bootstrap over users; green " +
  "favours the segments.";
const HELD = "Events under the segment that their user held just before them.";
const sideBySide = (baseline) => `Each pair is ${baseline} → segments, the better in bold.`;

const CHOICE_PANELS = [
  {
    title: "Next items",
    caption: `Recall is the share of new items that a method had offered. ${DELTA}`,
    draw: ({ result }) => methodTable(result.choices, [RECALL, LIFT]),
  },
  {
    title: "Next items over time",
    caption: "How far each recall is above the bestsellers'.",
    draw: ({ result }, width) =>
      gainOverTime(result.choices, RECALL, (name, all) => (all[name].lift ?? 1) - 1, width),
  },
  {
    title: "Next items by number of segments",
    caption: "The rest of this page is about the first row.",
    when: ({ result }) => result.choices.candidates.length > 1,
    draw: ({ result }) => candidateTable(result.choices, [RECALL, LIFT], "bestsellers"),
    wide: true,
  },
  {
    title: "Next items by segment",
    caption: `${HELD} ${sideBySide("bestsellers")}`,
    draw: ({ result }) =>
      segmentSliceTable(result.choices, ["New items", "Recall", "Lift"], ({ events, methods }) => [
        format.whole(events),
        ...pairs(methods, "bestsellers", [RECALL]),
        LIFT.spell(methods.segments.lift),
      ]),
    wide: true,
  },
];

const lossGain = (name, methods) => 1 - methods[name].log_loss / methods.pool.log_loss;

const LABEL_PANELS = [
  {
    title: "Methods",
    caption: `Lower log-loss is better. ${DELTA}`,
    draw: ({ result }) => methodTable(result, METRICS),
  },
  {
    title: "Number of segments",
    caption: "The rest of this page is about the first row.",
    when: ({ result }) => result.candidates.length > 1,
    draw: ({ result }) => candidateTable(result, METRICS, "pool"),
  },
  {
    title: "Over time",
    caption: "How far each log-loss is below the pool's.",
    draw: ({ result }, width) => gainOverTime(result, METRICS[0], lossGain, width),
  },
  { title: "New users and new items", caption: sideBySide("pool"), draw: historyTable },
  {
    title: "By segment",
    caption: `${HELD} ${sideBySide("pool")}`,
    draw: ({ result }) => segmentSliceTable(result, SLICE_TITLES, sliceCells),
  },
].map((panel) => ({ ...panel, wide: true }));

const report = JSON.parse(document.getElementById("data").textContent);
const { result } = report;
const main = document.querySelector("main");
document.querySelector("h1 span").append(result ? "backtest" : "segments");
document.getElementById("source").append(html("bdi", {}, report.source));
if (result) main.append(...backtestSummary(result));
else {
  const { users, events, segments, model } = report;
  const figures = { Users: users, Events: events, Segments: segments.length, Model: model };
  main.append(counts(Object.entries(figures)));
}
cards(main, [
  ...(result?.choices ? CHOICE_PANELS : []),
  ...(result?.methods ? LABEL_PANELS : []),
  ...MODEL_PANELS,
  ...HISTORY_PANELS,
])(report);

// In a notebook the page is in a frame, which it makes as tall as itself.
if (frameElement) {
  const fit = () => (frameElement.style.height = `${document.body.offsetHeight + 1}px`);
  new ResizeObserver(() => requestAnimationFrame(fit)).observe(document.body);
}
