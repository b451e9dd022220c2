// Guesses from a sample whether bytes are worth compressing. Asking zstd would take ten times as long, on libuv's
// threads, which have the priority of requests.
const SAMPLE_BYTES = 2048;
const SAMPLES = 8;
const HASH_BITS = 14;
/** A wrong yes only costs time, so it is given where zstd would gain somewhat too little. */
const PROMISING_RATIO = 0.97;

const counts = new Uint32Array(256);
const lastWords = new Int32Array(2 ** HASH_BITS);

/** A compressor gains from runs that it has seen before, and from bytes that are more frequent than others. */
export function seemsCompressible(plain: Buffer): boolean {
  const total = SAMPLES * SAMPLE_BYTES;
  if (plain.length <= 4 * total) return true;
  counts.fill(0);
  lastWords.fill(0);
  let [repeats, word] = [0, 0];
  for (let sample = 0; sample < SAMPLES; sample++) {
    const start = Math.floor((sample * plain.length) / SAMPLES);
    for (let at = start; at < start + SAMPLE_BYTES; at++) {
      const byte = plain[at] ?? 0;
      counts[byte] = (counts[byte] ?? 0) + 1;
      word = (word << 8) | byte;
      const hash = Math.imul(word, 0x9e3779b1) >>> (32 - HASH_BITS);
      if (lastWords[hash] === word) repeats++;
      lastWords[hash] = word;
    }
  }
  const bitsPerByte = counts.reduce((sum, count) => sum + (count && (count / total) * Math.log2(total / count)), 0);
  return (bitsPerByte / 8) * (1 - repeats / total) <= PROMISING_RATIO;
}
