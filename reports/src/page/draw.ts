import { CustomChart, LineChart, ScatterChart } from 'echarts/charts';
import { GridComponent, TooltipComponent } from 'echarts/components';
import { getInstanceByDom, init, use } from 'echarts/core';
import { SVGRenderer } from 'echarts/renderers';
import { markup } from '../html/markup.ts';
import type { Plot } from './charts/style.ts';
import { append } from './dom.ts';

use([CustomChart, LineChart, ScatterChart, GridComponent, TooltipComponent, SVGRenderer]);

const plotsIn = (element: Element) => element.querySelectorAll<HTMLElement>('.plot');
const resizer = new ResizeObserver((entries) => {
  for (const { target } of entries) getInstanceByDom(target as HTMLElement)?.resize();
});

/** Empties an element, and frees the charts in it. */
export function clear(element: Element): void {
  for (const plot of plotsIn(element)) {
    resizer.unobserve(plot);
    getInstanceByDom(plot)?.dispose();
  }
  element.replaceChildren();
}

export function addPanel(parent: Element, title: string, caption: string): HTMLElement {
  return append(
    parent,
    markup`<figure class="card panel"><figcaption><h3>${title}</h3><p class="note">${caption}</p></figcaption></figure>`,
  );
}

export function drawPlot(parent: Element, { option, height, legend, note }: Plot): void {
  const keys = legend
    .filter(({ name }) => name !== '')
    .map(({ name, color }) => markup`<span><i style="background:${color}"></i>${name}</span>`);
  append(parent, markup`<p class="note legend">${keys}</p>`);
  const element = append(parent, markup`<div class="plot" style="height:${height}px"></div>`);
  init(element, undefined, { renderer: 'svg' }).setOption(option);
  resizer.observe(element);
  if (note) append(parent, markup`<p class="note">${note}</p>`);
}
