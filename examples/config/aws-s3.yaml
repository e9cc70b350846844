# Signmill with Amazon S3. aws-s3-policy.json is the IAM policy for these buckets.
# Both files follow the vendor's documentation and are not tested against the service.
#
# Credentials come from the environment, ~/.aws or the machine's role.
version: 1

redis:
  url: redis://localhost:6379

s3:
  region: eu-central-1 # a bucket in another region is found there
  # For a bucket whose policy demands a KMS key on every write:
  # encryption: kms
  # kms_key: arn:aws:kms:eu-central-1:111122223333:key/1234abcd-12ab-34cd-56ef-1234567890ab

# Give this prefix a lifecycle rule that expires objects after a week, and the bucket one that
# aborts incomplete multipart uploads.
staging: s3://acme-documents/staging/

tokens:
  main:
    module: /usr/lib/softhsm/libsofthsm2.so
    uri: pkcs11:token=acme
    pin:
      file: /run/secrets/pin

profiles:
  default:
    keys:
      - token: main
        uri: pkcs11:object=seal

audit:
  # The policy lets none of the log's files be deleted.
  location: s3://acme-audit/
  # Ten years in compliance mode, which nobody can shorten. The bucket must have Object Lock on.
  # object_lock: 87600h
  key:
    token: main
    uri: pkcs11:object=audit # P-256
