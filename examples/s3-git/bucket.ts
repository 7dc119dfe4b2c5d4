// The bucket that the environment names. `scripts/s3-server.js` sets these variables for a server on loopback.
import { S3Client } from '@aws-sdk/client-s3';

export interface Place {
  readonly client: S3Client;
  readonly bucket: string;
}

export function bucketFromEnvironment(): Place {
  const { S3_ENDPOINT: endpoint, S3_BUCKET: bucket, S3_KEY_ID: accessKeyId, S3_SECRET: secretAccessKey } = process.env;
  if (!endpoint || !bucket || !accessKeyId || !secretAccessKey) {
    console.error('Set S3_ENDPOINT, S3_BUCKET, S3_KEY_ID and S3_SECRET, or run this through scripts/s3-server.js.');
    process.exit(2);
  }
  const client = new S3Client({
    endpoint,
    region: 'us-east-1',
    credentials: { accessKeyId, secretAccessKey },
    // Servers other than AWS may need both.
    forcePathStyle: true,
    requestChecksumCalculation: 'WHEN_REQUIRED',
  });
  return { client, bucket };
}
