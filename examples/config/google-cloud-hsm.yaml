# Signmill with Google Cloud HSM (Cloud KMS).
# This file follows the vendor's documentation and is not tested with the device.
#
# Set KMS_PKCS11_CONFIG to the library's own YAML file, which maps a key ring to a token's label.
# Make the keys with gcloud, at protection level hsm. Each is fixed to one algorithm, which the
# profile must match: an rsa-sign-pss-…-sha256 key for PS256, and ec-sign-p256-sha256 for the log.
#
# `worker token list --module PATH` prints the module's sha256 and the URIs that it really has.
version: 1

redis:
  url: redis://localhost:6379
staging: s3://documents/staging/

tokens:
  google:
    module: /opt/kmsp11/libkmsp11.so # wherever you unpacked it
    uri: pkcs11:token=signing
    # No pin: the library uses the process's Google credentials.
    sessions: 16 # each signature is an RPC, and counts against the project's quota
    timeout: 45s # above the library's own 30 seconds

profiles:
  default:
    algorithm: PS256
    keys:
      - token: google
        uri: pkcs11:object=seal # the CryptoKey's name; add id= if it has several versions
        certificate: seal-chain.pem

audit:
  location: s3://audit/
  key:
    token: google
    uri: pkcs11:object=audit # P-256
