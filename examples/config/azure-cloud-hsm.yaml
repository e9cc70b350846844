# Signmill with Azure Cloud HSM.
# This file follows the vendor's documentation and is not tested with the device.
#
# The azcloudhsm_client daemon must run on this host. Azure Key Vault and Managed HSM are other
# products, which this file does not fit.
#
# `worker token list --module PATH` prints the module's sha256 and the URIs that it really has.
version: 1

redis:
  url: redis://localhost:6379
staging: s3://documents/staging/

tokens:
  azure:
    module: /opt/azurecloudhsm/lib64/libazcloudhsm_pkcs11.so
    uri: "pkcs11:" # the cluster is the only token
    pin:
      file: /run/secrets/azure-hsm-pin # holds USER:PASSWORD of a crypto user
    sessions: 16

profiles:
  default:
    algorithm: PS256
    keys:
      - token: azure
        uri: pkcs11:object=seal
        certificate: seal-chain.pem

audit:
  location: s3://audit/
  key:
    token: azure
    uri: pkcs11:object=audit # P-256
