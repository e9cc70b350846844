# Signmill with a Thales Luna Network HSM.
# This file follows the vendor's documentation and is not tested with the device.
#
# Register this host as a client of the partition first. Ten bad logins lock the role.
#
# `worker token list --module PATH` prints the module's sha256 and the URIs that it really has.
version: 1

redis:
  url: redis://localhost:6379
staging: s3://documents/staging/

tokens:
  luna:
    module: /usr/safenet/lunaclient/lib/libCryptoki2_64.so
    uri: pkcs11:token=signing # the label of the partition, or of its HA group
    # The Crypto User can sign, but cannot make or delete keys. Without user_type the login is the
    # Crypto Officer's, and the Crypto User's password would then count towards locking that role.
    user_type: 0x80000001 # CKU_CRYPTO_USER
    pin:
      file: /run/secrets/luna-pin # the Crypto User's password
    sessions: 32

profiles:
  default:
    algorithm: PS256
    keys:
      - token: luna
        uri: pkcs11:object=seal # its certificates are in the partition

audit:
  location: s3://audit/
  key:
    token: luna
    uri: pkcs11:object=audit # P-256
