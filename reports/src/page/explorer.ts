// The charts of one kind of work at one shape, and the controls that choose them.
import { type Answer, backendLabel, choiceName, describeMerit, withError } from '../answer.ts';
import { groupBy, unique } from '../collections.ts';
import { cutNote, markup } from '../html/markup.ts';
import { type Answerable, isHardwareTiming } from '../report.ts';
import { plural } from '../wording.ts';
import { addSelect, append } from './dom.ts';
import { addPanel, clear, drawPlot } from './draw.ts';
import { type Panel, panels, type View } from './panels.ts';
import { maxGroups, type Selection, selector } from './selection.ts';

const threadsName = (choice: NonNullable<Selection['threads']>) =>
  typeof choice === 'number'
    ? plural(choice, 'thread')
    : { most: 'Most threads', fastest: 'Fastest thread count' }[choice];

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
export function addExplorer(section: Element, report: Answerable, answers: Answer[]): () => void {
  const select = selector(report.rows.filter(isHardwareTiming));
  const families = [...groupBy(answers, ({ family }) => family)].map(([family, own]) => ({
    family,
    kinds: unique(own.map(({ kind }) => kind)),
  }));
  let selection: Selection = { kind: answers[0].kind };

  function update(change: Partial<Selection>): void {
    selection = { ...selection, ...change };
    const focused = section.contains(document.activeElement) && document.activeElement?.ariaLabel;
    draw();
    const controls = [...section.querySelectorAll<HTMLElement>('.controls > *')];
    controls.find(({ ariaLabel }) => ariaLabel === focused)?.focus({ preventScroll: true });
  }

  function draw(): void {
    const { machines, machine, shapes, shape, threadChoices, threads, view, answer, groupCount } =
      select(selection, report.maxError);
    const { kind } = selection;
    clear(section);
    append(section, markup`<h2>Speed, bytes and error</h2>`);
    append(section, markup`<p class="note">${kind}${shape && ` at ${shape}`}</p>`);
    if (answer) {
      const { best } = answer;
      append(
        section,
        markup`<p class="verdict">${describeMerit(answer)}: <b>${choiceName(best)} using ${backendLabel(best, report)}</b>${withError(best)}</p>`,
      );
    }
    const controls = append(section, markup`<div class="controls"></div>`);
    for (const { family, kinds } of families) {
      const pressed = String(kinds.includes(kind));
      const button = markup`<button aria-label="${family}" aria-pressed="${pressed}">${family}</button>`;
      append(controls, button).addEventListener('click', () => update({ kind: kinds[0] }));
    }
    const kinds = families.find((family) => family.kinds.includes(kind))?.kinds ?? [];
    addSelect(controls, 'Work', kinds, kinds.indexOf(kind), (i) => update({ kind: kinds[i] }));
    addSelect(controls, 'Shape', shapes, shapes.indexOf(shape), (i) =>
      update({ shape: shapes[i] }),
    );
    if (machines.length > 1) {
      const selected = machines.findIndex((label) => label === machine) + 1;
      addSelect(controls, 'Machine', ['All machines', ...machines], selected, (i) =>
        update({ machine: machines[i - 1] }),
      );
    }
    addSelect(
      controls,
      'Threads',
      threadChoices.map(threadsName),
      threadChoices.indexOf(threads),
      (i) => update({ threads: threadChoices[i] }),
    );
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
