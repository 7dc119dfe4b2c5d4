/** A `.worker.ts` file and what it imports, as the text of one script. scripts/worker-source.js makes it. */
declare module '*.worker.js?source' {
  const source: string;
  export default source;
}
