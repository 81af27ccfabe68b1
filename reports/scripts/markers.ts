// A page's generated parts stand between `<!-- figures:NAME -->` and `<!-- /figures -->`.
import { readFileSync } from 'node:fs';
import { format, resolveConfig } from 'prettier';

/** The page's text, with each part made again by the function of its name. */
export async function withFigures(
  path: string,
  figures: Readonly<Record<string, (() => string) | undefined>>,
): Promise<string> {
  const markers = /(<!-- figures:(\w+) -->)[\s\S]*?(<!-- \/figures -->)/g;
  const fill = (_: string, start: string, name: string, end: string) => {
    const figure = figures[name];
    if (!figure) throw new Error(`${path}: there is no figure called ${name}`);
    return [start, figure(), end].join('\n\n');
  };
  const text = readFileSync(path, 'utf8').replace(markers, fill);
  return format(text, { ...(await resolveConfig(path)), filepath: path });
}
