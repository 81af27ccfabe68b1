const wordsOf = (text: string) => text.split(/[\s,]+/).filter(Boolean);

/** Tests a row's text, in lower case. A setting matches only as a whole: `m=1` is not `m=16` or `dim=1`. */
export function filterOf(query: string): (text: string) => boolean {
  const tests = wordsOf(query.toLowerCase().replace(/\s*=\s*/g, '=')).map((word) => {
    if (!/.=/.test(word)) return (text: string) => text.includes(word);
    const matches = (other: string) =>
      word.endsWith('=') ? other.startsWith(word) : other === word;
    return (text: string) => wordsOf(text).some(matches);
  });
  return (text) => tests.every((test) => test(text));
}
