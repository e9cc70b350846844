# Signmill with AWS CloudHSM, Client SDK 5.
# This file follows the vendor's documentation and is not tested with the device.
#
# Point the client at the cluster with configure-pkcs11, and make a crypto user who owns the keys.
#
# `worker token list --module PATH` prints the module's sha256 and the URIs that it really has.
version: 1

redis:
  url: redis://localhost:6379
staging: s3://documents/staging/

tokens:
  aws:
    module: /opt/cloudhsm/lib/libcloudhsm_pkcs11.so
    uri: "pkcs11:" # the cluster is the only token
    pin:
      file: /run/secrets/cloudhsm-pin # holds USER:PASSWORD
    sessions: 16 # lower it if the cluster throttles

profiles:
  default:
    algorithm: PS256
    keys:
      - token: aws
        uri: pkcs11:object=seal
        certificate: seal-chain.pem

audit:
  location: s3://audit/
  key:
    token: aws
    uri: pkcs11:object=audit # P-256
