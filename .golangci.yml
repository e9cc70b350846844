version: "2"
run:
  allow-serial-runners: true
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
formatters:
  enable: [gofmt]
linters:
  enable: [depguard, errorlint, misspell, unconvert]
  exclusions:
    presets: [std-error-handling]
  settings:
    misspell:
      ignore-rules: [emision, levle] # a Spanish namespace, and the tests' mistyped option
    # docs/architecture.md has the picture of the layers. Each rule lists all that its layer may
    # import from this project, so a new package is out of reach until it is given a place here.
    depguard:
      rules:
        # Error codes, the HTTP API's client, and helpers that know nothing of signing.
        basics:
          list-mode: lax
          files: ["**/fault/**", "**/client/**", "**/internal/clock/**", "**/internal/crew/**", "**/internal/durable/**", "**/internal/netguard/**", "**/internal/textfile/**", "**/internal/window/**", "!$test"]
          allow:
            - github.com/signmill/signmill/fault
          deny: &project-and-clients
            - { pkg: github.com/signmill/signmill, desc: imports point down only }
            - { pkg: github.com/minio, desc: this layer sees readers and writers }
            - { pkg: github.com/aws, desc: this layer knows no cloud }
            - { pkg: github.com/redis, desc: this layer knows no queue }
            - { pkg: github.com/hibiken, desc: this layer knows no queue }
        # Algorithms, ASN.1 and certificates.
        encodings:
          list-mode: lax
          files: ["**/signing/**", "**/internal/pki/**", "!**/internal/pki/{ca,cms,revocation,tsl,tsp}/**", "!$test"]
          allow:
            - github.com/signmill/signmill/fault
            - github.com/signmill/signmill/internal/textfile
            - github.com/signmill/signmill/signing
            - github.com/signmill/signmill/internal/pki/ber
            - github.com/signmill/signmill/internal/pki/certs
            - github.com/signmill/signmill/internal/pki/digest
            - github.com/signmill/signmill/internal/pki/dn
            - github.com/signmill/signmill/internal/pki/revlist
            - github.com/signmill/signmill/internal/pki/roots
            - github.com/signmill/signmill/internal/pki/scope
          deny: *project-and-clients
        # PKCS#11.
        tokens:
          list-mode: lax
          files: ["**/hsm/**", "**/internal/p11/**", "!$test"]
          allow:
            - github.com/signmill/signmill/fault
            - github.com/signmill/signmill/internal/clock
            - github.com/signmill/signmill/internal/durable
            - github.com/signmill/signmill/signing
            - github.com/signmill/signmill/internal/pki/certs
            - github.com/signmill/signmill/internal/pki/ber
            - github.com/signmill/signmill/internal/p11
            - github.com/signmill/signmill/hsm
          deny: *project-and-clients
        # A format parses, and knows no policy, token or job.
        formats:
          list-mode: lax
          files: ["**/formats/**", "**/internal/pki/cms/**", "**/internal/pki/revocation/**", "!$test"]
          allow:
            - github.com/signmill/signmill/fault
            - github.com/signmill/signmill/internal/clock
            - github.com/signmill/signmill/internal/textfile
            - github.com/signmill/signmill/signing
            - github.com/signmill/signmill/internal/pki/ber
            - github.com/signmill/signmill/internal/pki/certs
            - github.com/signmill/signmill/internal/pki/digest
            - github.com/signmill/signmill/internal/pki/dn
            - github.com/signmill/signmill/internal/pki/revlist
            - github.com/signmill/signmill/internal/pki/roots
            - github.com/signmill/signmill/internal/pki/scope
            - github.com/signmill/signmill/internal/pki/cms
            - github.com/signmill/signmill/internal/pki/revocation
            - github.com/signmill/signmill/formats
          deny: *project-and-clients
        # Verification, and the log.
        trust-and-audit:
          list-mode: lax
          files: ["**/trust/**", "**/internal/pki/tsl/**", "**/audit/**", "!$test"]
          allow:
            - github.com/signmill/signmill/fault
            - github.com/signmill/signmill/internal/clock
            - github.com/signmill/signmill/internal/durable
            - github.com/signmill/signmill/internal/netguard
            - github.com/signmill/signmill/internal/textfile
            - github.com/signmill/signmill/signing
            - github.com/signmill/signmill/internal/pki/ber
            - github.com/signmill/signmill/internal/pki/certs
            - github.com/signmill/signmill/internal/pki/digest
            - github.com/signmill/signmill/internal/pki/dn
            - github.com/signmill/signmill/internal/pki/revlist
            - github.com/signmill/signmill/internal/pki/roots
            - github.com/signmill/signmill/internal/pki/scope
            - github.com/signmill/signmill/internal/pki/cms
            - github.com/signmill/signmill/internal/pki/revocation
            - github.com/signmill/signmill/internal/pki/tsl
            - github.com/signmill/signmill/internal/p11$
            - github.com/signmill/signmill/formats
            - github.com/signmill/signmill/trust
            - github.com/signmill/signmill/audit
          deny: *project-and-clients
        # The config is plain data, and a store.Store is only an interface.
        settings:
          list-mode: lax
          files: ["**/internal/config/**", "**/internal/store/*.go", "**/internal/keys/keyuri/**", "!$test"]
          allow:
            - github.com/signmill/signmill/fault
            - github.com/signmill/signmill/internal/clock
            - github.com/signmill/signmill/internal/durable
            - github.com/signmill/signmill/internal/netguard
            - github.com/signmill/signmill/internal/textfile
            - github.com/signmill/signmill/signing
            - github.com/signmill/signmill/formats$
            - github.com/signmill/signmill/internal/config
            - github.com/signmill/signmill/internal/store$
            - github.com/signmill/signmill/internal/keys/keyuri
            - github.com/signmill/signmill/internal/p11/p11uri
            - github.com/signmill/signmill/internal/pki/roots
          deny: *project-and-clients
        # The clients of Redis, stores, keys and authorities, and the table of formats.
        services:
          list-mode: lax
          files: ["**/internal/queue/**", "**/internal/store/**", "!**/internal/store/storetest/**", "**/internal/telemetry/**", "**/internal/backend/**", "**/internal/catalog/**", "**/internal/keys/**", "**/internal/pki/tsp/**", "**/internal/pki/ca/**", "!$test"]
          allow:
            - github.com/signmill/signmill/fault
            - github.com/signmill/signmill/internal/clock
            - github.com/signmill/signmill/internal/crew
            - github.com/signmill/signmill/internal/window
            - github.com/signmill/signmill/internal/durable
            - github.com/signmill/signmill/internal/netguard
            - github.com/signmill/signmill/internal/textfile
            - github.com/signmill/signmill/signing
            - github.com/signmill/signmill/internal/pki
            - github.com/signmill/signmill/formats
            - github.com/signmill/signmill/trust
            - github.com/signmill/signmill/audit
            - github.com/signmill/signmill/internal/config
            - github.com/signmill/signmill/hsm
            - github.com/signmill/signmill/internal/p11/p11uri
            - github.com/signmill/signmill/internal/queue
            - github.com/signmill/signmill/internal/store
            - github.com/signmill/signmill/internal/telemetry
            - github.com/signmill/signmill/internal/keys
          deny: &project
            - { pkg: github.com/signmill/signmill, desc: imports point down only }
        # What a job is, and who may submit it. No producer loads a key.
        producers:
          list-mode: lax
          files: ["**/tasks/**", "**/internal/plan/**", "**/internal/api/**", "!$test"]
          allow:
            - github.com/signmill/signmill/fault
            - github.com/signmill/signmill/internal/clock
            - github.com/signmill/signmill/internal/durable
            - github.com/signmill/signmill/internal/netguard
            - github.com/signmill/signmill/internal/textfile
            - github.com/signmill/signmill/signing
            - github.com/signmill/signmill/internal/pki
            - github.com/signmill/signmill/formats
            - github.com/signmill/signmill/trust
            - github.com/signmill/signmill/audit
            - github.com/signmill/signmill/internal/config
            - github.com/signmill/signmill/internal/queue
            - github.com/signmill/signmill/internal/store
            - github.com/signmill/signmill/internal/telemetry
            - github.com/signmill/signmill/internal/backend
            - github.com/signmill/signmill/internal/catalog
            - github.com/signmill/signmill/tasks
            - github.com/signmill/signmill/internal/plan
            - github.com/signmill/signmill/internal/api
          deny: *project
        # The worker knows no command, and cannot make or import a key.
        worker:
          list-mode: lax
          files: ["**/internal/worker/**", "!$test"]
          allow:
            - github.com/signmill/signmill/fault
            - github.com/signmill/signmill/internal/clock
            - github.com/signmill/signmill/internal/durable
            - github.com/signmill/signmill/internal/netguard
            - github.com/signmill/signmill/internal/textfile
            - github.com/signmill/signmill/signing
            - github.com/signmill/signmill/internal/pki
            - github.com/signmill/signmill/formats
            - github.com/signmill/signmill/trust
            - github.com/signmill/signmill/audit
            - github.com/signmill/signmill/internal/config
            - github.com/signmill/signmill/internal/queue
            - github.com/signmill/signmill/internal/store
            - github.com/signmill/signmill/internal/telemetry
            - github.com/signmill/signmill/internal/backend
            - github.com/signmill/signmill/internal/catalog
            - github.com/signmill/signmill/tasks
            - github.com/signmill/signmill/internal/plan
            - github.com/signmill/signmill/internal/keys
            - github.com/signmill/signmill/internal/worker
          deny: *project
        # These cut across the layers.
        only-the-worker-loads-keys:
          files: ["**/cmd/enqueue/**", "**/cmd/api/**", "**/cmd/verify/**", "!$test"]
          deny:
            - { pkg: github.com/signmill/signmill/hsm, desc: only the worker loads a signing token }
            - { pkg: github.com/signmill/signmill/internal/keys, desc: only the worker loads a key }
            - { pkg: github.com/signmill/signmill/internal/worker$, desc: only the worker runs jobs }
        no-provisioning-below-commands:
          files: ["**/hsm/**", "**/internal/worker/**", "**/internal/keys/**", "!$test"]
          deny:
            - { pkg: github.com/signmill/signmill/internal/p11/provision, desc: no job can make or import a key }
        no-test-kit-in-the-product:
          files: ["**/cmd/**", "**/internal/cli/**", "**/internal/dev/**", "!$test"]
          deny:
            - { pkg: github.com/signmill/signmill/internal/testkit, desc: it signs with keys in software }
        cgo-stays-in-hsm:
          files: ["!**/hsm/*.go", "!**/internal/p11/**", "!**/trust/assertions/**", "!**/bench/*.go", "!$test"]
          deny:
            - { pkg: github.com/miekg/pkcs11, desc: only the token layer speaks PKCS#11 }
            - { pkg: github.com/signmill/signmill/internal/p11$, desc: raw sessions could make or import a key }
