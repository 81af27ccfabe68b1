import { markup } from '../html/markup.ts';
import { append } from './dom.ts';

/** `maxError` is a fraction. An empty field stands for each family's default. */
export function addBudgetControl(
  parent: Element,
  maxError: number | undefined,
  onChange: (maxError: number | undefined) => void,
): void {
  const percent = maxError === undefined ? '' : Number((100 * maxError).toPrecision(6));
  const label = append(parent, markup`<label>Error budget, % </label>`);
  const input = append<HTMLInputElement>(
    label,
    markup`<input type="number" min="0" step="any" placeholder="by family" value="${percent}">`,
  );
  const message = append(parent, markup`<p class="note wrong" aria-live="polite"></p>`);
  input.addEventListener('input', () => {
    const { valid } = input.validity;
    message.textContent = valid
      ? ''
      : 'Give a percentage of 0 or more, or nothing for the defaults.';
    if (valid) onChange(input.value === '' ? undefined : input.valueAsNumber / 100);
  });
}
