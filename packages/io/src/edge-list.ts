// A file with a row for each edge. Columns after the two ids, such as weights, are ignored.
import {
  badLine,
  canonical,
  forEachGraphRow,
  isWhole,
  quoted,
  refuseFailedFormula,
} from './graph-rows.ts';

const suffix = '([ _.-]?(node)?[ _.-]?(id|idx|index)?)$';
const sourceHeading = new RegExp(
  `^(source|src|from|start|head|citing|u|node[ _]?1|id1)${suffix}`,
  'i',
);
const targetHeading = new RegExp(
  `^(target|dst|dest|destination|to|end|tail|cited|v|node[ _]?2|id2)${suffix}`,
  'i',
);

/** `isNode` tells a first row of ids from a header. */
export function scanEdgeList(
  text: string,
  file: string,
  isNode: (name: string) => boolean,
  visit: (source: string, target: string, line: number) => void,
): void {
  let columns: number[] | undefined;
  forEachGraphRow(text, file, ({ cells, line }) => {
    if (!columns) {
      // A data frame's index has no heading.
      columns = cells[0] === '' && cells.length > 2 ? [1, 2] : [0, 1];
      const named = [sourceHeading, targetHeading].map((heading) =>
        cells.findIndex((cell) => heading.test(cell) && !isNode(cell)),
      );
      if (!named.includes(-1)) return void (columns = named);
      const couldBeNode = (name: string) => isNode(name) || isWhole(name);
      if (columns[0] === 1 || !cells.slice(0, 2).map(canonical).some(couldBeNode)) return;
    }
    const [source, target] = [cells[columns[0]], cells[columns[1]]];
    if (!source || !target) {
      throw badLine(file, line, `an edge needs two nodes, not ${quoted(cells.join(' '))}`);
    }
    refuseFailedFormula(source, file, line);
    refuseFailedFormula(target, file, line);
    visit(canonical(source), canonical(target), line);
  });
}
