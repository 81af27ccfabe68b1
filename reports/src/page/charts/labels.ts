// Names for the dots of a scatter plot, placed anew at each width so that none covers another or a dot.
import type { CustomSeriesOption } from 'echarts/charts';
import { fontFamily, themeColor } from './style.ts';

export interface Label {
  text: string;
  /** The dot, in the axes' units. */
  at: number[];
}

interface Box {
  x: number;
  y: number;
  width: number;
  height: number;
}

const lineHeight = 14;
const dotRadius = 7;
const gridStep = 6;

const overlap = (a: Box, b: Box) =>
  a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height;

const nearestPoint = ({ x, y, width, height }: Box, [dotX, dotY]: number[]) => [
  Math.min(Math.max(dotX, x), x + width),
  Math.min(Math.max(dotY, y), y + height),
];

/** The free place in `area` that is nearest to the dot, and level with it if it can be. */
function freePlace(dot: number[], width: number, area: Box, taken: Box[]): Box | undefined {
  let [best, leastCost]: [Box | undefined, number] = [undefined, Infinity];
  for (let y = area.y - lineHeight / 2; y + lineHeight <= area.y + area.height; y += gridStep) {
    for (let x = area.x; x + width <= area.x + area.width; x += gridStep) {
      const box = { x, y, width, height: lineHeight };
      const [nearX] = nearestPoint(box, dot);
      const cost = Math.hypot(nearX - dot[0], 1.2 * (y + lineHeight / 2 - dot[1]));
      if (cost < leastCost && !taken.some((other) => overlap(box, other)))
        [best, leastCost] = [box, cost];
    }
  }
  return best;
}

/** A line joins each label to its dot. */
export function labelSeries(labels: Label[]): CustomSeriesOption {
  const font = `11px ${fontFamily()}`;
  const ruler = document.createElement('canvas').getContext('2d');
  if (ruler) ruler.font = font;
  return {
    type: 'custom',
    silent: true,
    data: [labels[0].at],
    renderItem({ coordSys }, api) {
      const dots = labels.map(({ at }) => api.coord(at));
      const size = 2 * dotRadius;
      const taken = dots.map(([x, y]) => ({
        x: x - dotRadius,
        y: y - dotRadius,
        width: size,
        height: size,
      }));
      const children = labels.flatMap(({ text }, i) => {
        const width = (ruler?.measureText(text).width ?? 7 * text.length) + 4;
        const box = freePlace(dots[i], width, coordSys as unknown as Box, taken);
        if (!box) return [];
        taken.push(box);
        const [[x1, y1], [x2, y2]] = [dots[i], nearestPoint(box, dots[i])];
        const place = { x: box.x + 2, y: box.y + lineHeight / 2, verticalAlign: 'middle' as const };
        return [
          {
            type: 'line' as const,
            shape: { x1, y1, x2, y2 },
            style: { stroke: themeColor('muted'), opacity: 0.5 },
          },
          { type: 'text' as const, style: { ...place, text, font, fill: themeColor('text') } },
        ];
      });
      return { type: 'group', children };
    },
  };
}
