version: "2"
run:
  allow-serial-runners: true
formatters:
  enable: [gofmt]
linters:
  enable: [depguard, errorlint, misspell, unconvert]
  exclusions:
    presets: [std-error-handling]
  settings:
    # Imports point down only; docs/architecture.md has the picture.
    depguard:
      rules:
        cgo-stays-in-hsm:
          files: ["!**/hsm/*.go", "!**/internal/p11/**", "!**/internal/p11/provision/**", "!**/trust/assertions/**", "!**/bench/floor.go", "!$test"]
          deny:
            - { pkg: github.com/miekg/pkcs11, desc: only the token layer speaks PKCS#11 }
            - { pkg: github.com/signmill/signmill/internal/p11$, desc: raw sessions could make or import a key }
        no-servers-below-the-jobs:
          files: ["**/hsm/*.go", "**/signing/**", "**/formats/**", "**/trust/**", "**/audit/**"]
          deny:
            - { pkg: github.com/minio, desc: this layer sees readers and writers }
            - { pkg: github.com/redis, desc: this layer knows no queue }
            - { pkg: github.com/hibiken, desc: this layer knows no queue }
        no-token-in-formats-or-producers:
          files:
            - "**/signing/**"
            - "**/formats/**"
            - "**/tasks/**"
            - "**/audit/**"
            - "**/cmd/enqueue/**"
            - "**/cmd/api/**"
            - "**/internal/api/**"
            - "!$test"
          deny:
            - { pkg: github.com/signmill/signmill/hsm, desc: only the worker loads a signing token }
        no-format-below-formats:
          files: ["**/hsm/*.go", "**/signing/**", "!$test"]
          deny:
            - { pkg: github.com/signmill/signmill/formats, desc: the lower layers know no format }
            - { pkg: github.com/signmill/signmill/trust, desc: the lower layers know no policy }
        no-policy-in-formats:
          files: ["**/formats/**", "!$test"]
          deny:
            - { pkg: github.com/signmill/signmill/trust, desc: a format parses and never judges }
            - { pkg: github.com/signmill/signmill/tasks, desc: a format knows no job }
            - { pkg: github.com/signmill/signmill/internal/store, desc: a format sees readers and writers }
        no-provisioning-in-jobs:
          files: ["**/internal/worker/**", "!$test"]
          deny:
            - { pkg: github.com/signmill/signmill/internal/p11/provision, desc: no job can make or import a key }
            - { pkg: github.com/signmill/signmill/internal/testkit/testpki, desc: no job signs with a key in software }
