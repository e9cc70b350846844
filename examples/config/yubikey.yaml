# Signmill with a YubiKey, through PIV and YKCS11.
# This file follows the vendor's documentation and is not tested with the device.
#
# Make the keys with ykman or yubico-piv-tool; pcscd must run. Slot 9c wants the PIN for each
# signature, so its source is read each time. A key with a touch policy waits for a finger.
#
# `worker token list --module PATH` prints the module's sha256 and the URIs that it really has.
version: 1

redis:
  url: redis://localhost:6379
staging: s3://documents/staging/

tokens:
  yubikey:
    module: /usr/local/lib/libykcs11.so
    uri: "pkcs11:" # add serial= if several are plugged in
    pin:
      file: /run/secrets/yubikey-pin
    sessions: 1

profiles:
  default:
    algorithm: PS256
    keys:
      - token: yubikey
        uri: pkcs11:id=%02 # slot 9c, RSA
        certificate: seal-chain.pem

audit:
  location: s3://audit/
  key:
    token: yubikey
    uri: pkcs11:id=%01 # slot 9a, P-256
