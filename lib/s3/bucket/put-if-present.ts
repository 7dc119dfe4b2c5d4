// A PUT that never brings a deleted object back, for a server that takes `If-Match` on a missing object as met.
//
// MinIO is one. It locks the key, tests the condition, and only then asks for the body with `100 Continue`; a DELETE
// waits for the same lock. So the body is held back until a listing, which takes no lock, has shown the object. Either
// the DELETE came first, and the PUT is dropped, or it comes after the PUT.
import { ListObjectsV2Command } from '@aws-sdk/client-s3';
import { toPage } from './answers.js';
import type { Bucket, PutDetails } from './bucket.js';
import type { SendOptions } from './exchange.js';
import { Failure, unless } from './failure.js';

/** No bytes, in the framing that S3 has for streams. Unlike an empty body, that can be held back. */
const EMPTY_STREAM = Buffer.from('0\r\nx-amz-checksum-crc32:AAAAAA==\r\n\r\n');

function emptyStreamHeaders(details?: PutDetails): Record<string, string> {
  return {
    'content-length': String(EMPTY_STREAM.length),
    'content-encoding': ['aws-chunked', details?.ContentEncoding].filter(Boolean).join(','),
    'x-amz-content-sha256': 'STREAMING-UNSIGNED-PAYLOAD-TRAILER',
    'x-amz-trailer': 'x-amz-checksum-crc32',
    'x-amz-decoded-content-length': '0',
  };
}

/** As a server that honours the condition would answer. */
const gone = () => new Failure('ENOENT', 'the object has been removed', 404);

/** Fails with ENOENT, and stores nothing, if there is no object at `key`. */
export async function putIfPresent(
  bucket: Bucket,
  key: string,
  bytes: Uint8Array,
  details?: PutDetails,
  how: SendOptions = {},
): ReturnType<Bucket['put']> {
  const isEmpty = bytes.length === 0;
  async function heldBody(signal: AbortSignal): Promise<Uint8Array> {
    const command = new ListObjectsV2Command({ Bucket: bucket.name, Prefix: key, MaxKeys: 1, EncodingType: 'url' });
    const { objects } = toPage(await bucket.send('ListObjectsV2', command, { signal, isNested: true }));
    if (objects[0]?.key !== key) throw gone();
    return isEmpty ? EMPTY_STREAM : bytes;
  }
  // A server that did not know the framing would store it as content.
  if (bucket.canHoldBodyBack && (!isEmpty || bucket.server === 'minio')) {
    const headers = isEmpty ? emptyStreamHeaders(details) : undefined;
    const answer = await unless('EACCES', bucket.put(key, bytes, details, { ...how, headers, heldBody }));
    if (answer) return answer;
  }
  // Without the right to list, or a second socket, the look comes first. A DELETE between the two is then undone.
  if (!(await bucket.head(key, how.signal))) throw gone();
  return bucket.put(key, bytes, details, how);
}
