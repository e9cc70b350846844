# Signmill with a SafeNet eToken.
# This file follows the vendor's documentation and is not tested with the device.
#
# Install SafeNet Authentication Client; pcscd must run. On a Common Criteria model, name the token
# that the signature PIN opens, and expect the PIN to be asked for at each signature. If the device
# allows no P-256 key, keep the log's key in a second token.
#
# `worker token list --module PATH` prints the module's sha256 and the URIs that it really has.
version: 1

redis:
  url: redis://localhost:6379
staging: s3://documents/staging/

tokens:
  etoken:
    module: /usr/lib/libeTPkcs11.so
    uri: pkcs11:token=My%20Token
    pin:
      prompt: true # a person unlocks it, at the worker's terminal
    sessions: 1
    idle: 30m

profiles:
  default:
    algorithm: PS256
    keys:
      - token: etoken
        uri: pkcs11:object=seal # its certificates are on the token

audit:
  location: s3://audit/
  key:
    token: etoken
    uri: pkcs11:object=audit # P-256
