// Rows of compare.js as text.

export const significant = (number) =>
  Number(number.toPrecision(3)).toLocaleString('en-US', { maximumFractionDigits: 5 });

export function formatTime(microseconds) {
  return microseconds < 10_000 ? `${significant(microseconds)} µs` : `${significant(microseconds / 1000)} ms`;
}

export function formatRatio({ ratio, spread }) {
  return ratio === undefined ? '' : `${significant(ratio)} (${spread.map(significant).join('–')})`;
}

export function verdict(value, limit) {
  return limit === undefined ? '' : `≤ ${limit}: ${value <= limit ? 'met' : 'MISSED'}`;
}

export function formatRow({ title, contenders, value, unit, limit }) {
  if (!contenders) return `${title}: ${significant(value)} ${unit}  ${verdict(value, limit)}\n`;
  const lines = contenders.map((each) => {
    const cells = [each.name.padEnd(40), formatTime(each.microseconds).padStart(10), formatRatio(each).padEnd(26)];
    const { calls, syncs, waits } = each.counts ?? {};
    const counts = each.counts ? [`(${calls} calls, ${syncs} syncs, ${waits} waits)`] : [];
    return `  ${[...cells, verdict(each.ratio, each.target).padEnd(14), each.guarantee, ...counts].join('  ')}`;
  });
  return `${title} (median time; ours over theirs, with quartiles)\n${lines.join('\n')}\n`;
}
