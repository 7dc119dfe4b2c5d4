// An S3 in memory, behind the `send` of a client. The suites that also run on Ceph keep it honest. Where the two differ,
// it follows AWS's documentation: docs/internals/s3.md lists those points.
import { createHash, randomUUID } from 'node:crypto';
import { Readable } from 'node:stream';

const SMALLEST_PART = 5 * 1024 * 1024;

export function s3Error(name, httpStatusCode) {
  return Object.assign(new Error(name), { name, $metadata: { httpStatusCode } });
}

export const operationOf = (command) => command.constructor.name.replace(/Command$/, '');

const etagOf = (bytes) => `"${createHash('md5').update(bytes).digest('hex')}"`;
export const byBytes = (a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b));
// As AWS does it; Ceph writes a space as %20.
const encode = (key) => encodeURIComponent(key).replaceAll('%20', '+').replaceAll('%2F', '/');

const HEADERS = ['ContentType', 'CacheControl', 'ContentDisposition', 'ContentEncoding', 'ContentLanguage'];
const EVERYONE = 'http://acs.amazonaws.com/groups/global/AllUsers';
const isPublic = ({ ACL, GrantRead }) => ACL === 'public-read' || Boolean(GrantRead?.includes(EVERYONE));

export class MemoryClient {
  #buckets = new Map();
  /** The operations whose conditions are ignored, as on many servers. */
  ignoresConditions = [];
  /** Gives the most entries for the next page. A server may send fewer than it was asked for, or none. */
  pageSize = () => 1000;
  now = () => Date.now();

  async send(command, { abortSignal } = {}) {
    const atStart = this.#buckets.get(command.input.Bucket)?.objects.get(command.input.Key);
    await new Promise(setImmediate);
    abortSignal?.throwIfAborted();
    const operation = operationOf(command);
    const { Bucket, Key } = command.input;
    if (operation === 'CreateBucket') this.#buckets.set(Bucket, { objects: new Map(), uploads: new Map() });
    const bucket = this.#buckets.get(Bucket);
    if (!bucket) throw s3Error(operation === 'HeadObject' ? 'NotFound' : 'NoSuchBucket', 404);
    if (Key === '' || Buffer.byteLength(Key ?? '') > 1024) throw s3Error('InvalidObjectName', 400);
    if (operation === 'CreateBucket') return {};
    if (!this.ignoresConditions.includes(operation)) this.#check(operation, bucket, command.input, atStart);
    return this[operation](bucket, command.input);
  }

  #check(operation, { objects, uploads }, { Key, UploadId, IfMatch, IfNoneMatch }, atStart) {
    const object = objects.get(Key);
    if (!IfMatch && !IfNoneMatch) return;
    // Another write has landed since this one began.
    if (operation !== 'GetObject' && object !== atStart) {
      // An upload in parts then has to start again.
      uploads.delete(UploadId);
      throw s3Error('ConditionalRequestConflict', 409);
    }
    if (IfMatch && !object) throw s3Error('NoSuchKey', 404);
    const holds = IfMatch ? [object.ETag, object.ETag.slice(1, -1)].includes(IfMatch) : !object;
    if (!holds) throw s3Error('PreconditionFailed', 412);
  }

  #store({ objects }, input, bytes, ETag = etagOf(bytes)) {
    const { Key, Metadata = {}, Tagging } = input;
    if (Buffer.byteLength(Object.entries(Metadata).flat().join('')) > 2048) throw s3Error('MetadataTooLarge', 400);
    const headers = Object.fromEntries(HEADERS.map((name) => [name, input[name]]));
    objects.set(Key, { bytes, Metadata, headers, Tagging, isPublic: isPublic(input), ETag, time: this.now() });
    return { ETag };
  }

  #find({ objects }, Key) {
    if (!objects.has(Key)) throw s3Error('NoSuchKey', 404);
    return objects.get(Key);
  }

  HeadObject({ objects }, { Key }) {
    if (!objects.has(Key)) throw s3Error('NotFound', 404);
    const { bytes, Metadata, headers, Tagging, ETag, time } = objects.get(Key);
    const [TagCount, LastModified] = [new URLSearchParams(Tagging).size || undefined, new Date(time - (time % 1000))];
    return { ...headers, ContentLength: bytes.length, Metadata, TagCount, ETag, LastModified };
  }

  GetObjectTagging(bucket, { Key }) {
    const tags = new URLSearchParams(this.#find(bucket, Key).Tagging);
    return { TagSet: [...tags].map(([name, Value]) => ({ Key: name, Value })) };
  }

  GetObjectAcl(bucket, { Key }) {
    const Grants = [{ Grantee: { ID: 'owner' }, Permission: 'FULL_CONTROL' }];
    if (this.#find(bucket, Key).isPublic) Grants.push({ Grantee: { URI: EVERYONE }, Permission: 'READ' });
    return { Owner: { ID: 'owner' }, Grants };
  }

  GetObject(bucket, { Key, Range }) {
    let { bytes } = bucket.objects.get(Key) ?? {};
    if (!bytes) throw s3Error('NoSuchKey', 404);
    let ContentRange;
    if (Range) {
      const size = bytes.length;
      const [, first, last] = /^bytes=(\d+)-(\d*)$/.exec(Range);
      if (Number(first) >= bytes.length) throw s3Error('InvalidRange', 416);
      bytes = bytes.subarray(Number(first), last ? Number(last) + 1 : undefined);
      ContentRange = `bytes ${first}-${Number(first) + bytes.length - 1}/${size}`;
    }
    const Body = Readable.from([Buffer.from(bytes)]);
    return { ...this.HeadObject(bucket, { Key }), ContentLength: bytes.length, ContentRange, Body };
  }

  PutObject(bucket, input) {
    return this.#store(bucket, input, Buffer.from(input.Body));
  }

  CopyObject(bucket, { Key, CopySource, ACL, GrantRead }) {
    const [, name, key] = /^([^/]+)\/([\x21-\x7e]+)$/.exec(CopySource);
    const source = this.#buckets.get(name).objects.get(decodeURIComponent(key.replaceAll('+', ' ')));
    if (!source) throw s3Error('NoSuchKey', 404);
    const { headers, Metadata, Tagging, bytes } = source;
    return { CopyObjectResult: this.#store(bucket, { ...headers, Key, Metadata, Tagging, ACL, GrantRead }, bytes) };
  }

  DeleteObject({ objects }, { Key }) {
    objects.delete(Key);
    return {};
  }

  ListObjectsV2({ objects }, { Prefix = '', Delimiter, MaxKeys = 1000, ContinuationToken, EncodingType }) {
    const isFolded = (key) => Delimiter && key.includes(Delimiter, Prefix.length);
    const fold = (key) => (isFolded(key) ? key.slice(0, key.indexOf(Delimiter, Prefix.length) + 1) : key);
    const after = ContinuationToken ? JSON.parse(ContinuationToken).after : '';
    const names = new Set([...objects.keys()].filter((key) => key.startsWith(Prefix)).map(fold));
    const remaining = [...names].filter((name) => byBytes(name, after) > 0).sort(byBytes);
    const page = remaining.slice(0, Math.min(MaxKeys, this.pageSize()));
    const show = EncodingType ? encode : (key) => key;
    const describe = (key) => {
      const { bytes, ETag, time } = objects.get(key);
      return { Key: show(key), Size: bytes.length, ETag, LastModified: new Date(time) };
    };
    const IsTruncated = page.length < remaining.length;
    return {
      EncodingType,
      Contents: page.filter((name) => !isFolded(name)).map(describe),
      CommonPrefixes: page.filter(isFolded).map((name) => ({ Prefix: show(name) })),
      IsTruncated,
      NextContinuationToken: IsTruncated
        ? JSON.stringify({ after: page.at(-1) ?? after, id: randomUUID() })
        : undefined,
    };
  }

  CreateMultipartUpload({ uploads }, input) {
    const UploadId = randomUUID();
    uploads.set(UploadId, { ...input, parts: new Map() });
    return { UploadId };
  }

  UploadPart({ uploads }, { UploadId, PartNumber, Body }) {
    if (!uploads.has(UploadId)) throw s3Error('NoSuchUpload', 404);
    uploads.get(UploadId).parts.set(PartNumber, Buffer.from(Body));
    return { ETag: etagOf(Body) };
  }

  CompleteMultipartUpload(bucket, { UploadId, MultipartUpload }) {
    const upload = bucket.uploads.get(UploadId);
    if (!upload) throw s3Error('NoSuchUpload', 404);
    const parts = MultipartUpload.Parts.map(({ PartNumber }) => upload.parts.get(PartNumber));
    if (parts.slice(0, -1).some((part) => part.length < SMALLEST_PART)) throw s3Error('EntityTooSmall', 400);
    const answer = this.#store(
      bucket,
      upload,
      Buffer.concat(parts),
      `"${randomUUID().replaceAll('-', '')}-${parts.length}"`,
    );
    bucket.uploads.delete(UploadId);
    return answer;
  }

  AbortMultipartUpload({ uploads }, { UploadId }) {
    if (!uploads.delete(UploadId)) throw s3Error('NoSuchUpload', 404);
    return {};
  }

  ListMultipartUploads({ uploads }) {
    return { Uploads: [...uploads.values()].map(({ Key }) => ({ Key })) };
  }
}
