// The charts of one family at one shape, and the controls that choose them.
import { cutNote, markup } from '../html/markup.ts';
import type { TimedRow } from '../report.ts';
import { plural } from '../wording.ts';
import { addSelect, append } from './dom.ts';
import { addPanel, clear, drawPlot } from './draw.ts';
import { type Panel, panels, type View } from './panels.ts';
import { maxGroups, type Selection, selector } from './selection.ts';

/** Returns whether there was anything to draw. */
function drawPanel(parent: Element, panel: Panel, view: View): boolean {
  const choices = panel.choices?.(view) ?? [];
  const first = panel.plot(view, choices[0]);
  if (!first) return false;
  const figure = addPanel(
    parent,
    panel.title,
    panel.caption + (choices.length === 1 ? ` Shown: ${choices[0]}.` : ''),
  );
  addSelect(figure, panel.title, choices, 0, (index) => {
    clear(holder);
    const plot = panel.plot(view, choices[index]);
    if (plot) drawPlot(holder, plot);
  });
  const holder = append(figure, markup`<div></div>`);
  drawPlot(holder, first);
  return true;
}

/** Draws the section, and returns a function that draws it again. */
export function addExplorer(section: Element, rows: TimedRow[], families: string[]): () => void {
  const select = selector(rows);
  let selection: Selection = { family: families[0] };

  function update(change: Partial<Selection>): void {
    selection = { ...selection, ...change };
    const focused = section.contains(document.activeElement) && document.activeElement?.ariaLabel;
    draw();
    const controls = [...section.querySelectorAll<HTMLElement>('.controls > *')];
    controls.find(({ ariaLabel }) => ariaLabel === focused)?.focus({ preventScroll: true });
  }

  function draw(): void {
    const { machines, machine, shapes, shape, threadCounts, threads, view, groupCount } =
      select(selection);
    clear(section);
    append(section, markup`<h2>Speed, bytes and error</h2>`);
    append(section, markup`<p class="note">${selection.family}${shape && ` at ${shape}`}</p>`);
    const controls = append(section, markup`<div class="controls"></div>`);
    for (const family of families) {
      const pressed = String(family === selection.family);
      const button = markup`<button aria-label="${family}" aria-pressed="${pressed}">${family}</button>`;
      append(controls, button).addEventListener('click', () => update({ family }));
    }
    addSelect(controls, 'Shape', shapes, shapes.indexOf(shape), (i) =>
      update({ shape: shapes[i] }),
    );
    if (machines.length > 1) {
      const selected = machines.findIndex((label) => label === machine) + 1;
      addSelect(controls, 'Machine', ['All machines', ...machines], selected, (i) =>
        update({ machine: machines[i - 1] }),
      );
    }
    if (threadCounts.length > 1) {
      const names = ['Most threads', ...threadCounts.map((count) => plural(count, 'thread'))];
      const selected = threadCounts.findIndex((count) => count === threads) + 1;
      addSelect(controls, 'Threads', names, selected, (i) =>
        update({ threads: threadCounts[i - 1] }),
      );
    }
    append(section, cutNote(maxGroups, groupCount, 'backends', 'Choose a machine for the rest.'));
    const grid = append(section, markup`<div class="panels"></div>`);
    const hints = panels
      .filter((panel) => !drawPanel(grid, panel, view))
      .flatMap(({ hint }) => hint ?? []);
    if (hints.length > 0)
      append(section, markup`<p class="note">Not measured here: ${hints.join('; ')}.</p>`);
  }

  draw();
  return draw;
}
