PROGRAMS := worker enqueue api verify ca s3-server
VERSION  ?= $(shell git describe --always --dirty 2>/dev/null || echo unknown)
LDFLAGS  := -s -w -X github.com/signmill/signmill/internal/cli.version=$(VERSION)
LINTER   := .tools/golangci-lint
CHECKERS := .tools/python/bin/schemathesis
CLIENTS  := .tools/clients
NFPM     := .tools/nfpm
PEERS    := .tools/bench/installed
SYSTEMS  := linux darwin windows
PIP      := pip install --quiet --no-compile --disable-pip-version-check

# The commands that the demo needs, and those that the tests need.
FOR_DEMO  := cc redis-server softhsm2-util pdfsig xmlsec1 qpdf
FOR_TESTS := $(FOR_DEMO) xmllint openssl trust curl python3

.PHONY: build release demo test faults race race-worker model soak interop compat compat-tools bench check-api lint tools dist portable docs promises clean

build: ## the programs, in bin/
	@scripts/require cc
	@echo "Building $(PROGRAMS). The first build downloads and compiles for a few minutes." >&2
	@go build -ldflags '$(LDFLAGS)' -o bin/ $(addprefix ./cmd/,$(PROGRAMS))

release: ## the programs as the packages and the image have them, in bin/release/
	@scripts/require cc
	go build -trimpath -buildvcs=false -ldflags '$(LDFLAGS)' -o bin/release/ $(addprefix ./cmd/,$(PROGRAMS))

demo: ## sign and verify the sample invoices, or IN=folder
	@scripts/require $(FOR_DEMO)
	@$(MAKE) --no-print-directory build
	@bin/worker dev -- scripts/demo "$${IN:-examples/invoices}"

test: ## every test; CORPUS=folder adds the public documents
	@scripts/require $(FOR_TESTS)
	CORPUS="$(abspath $(CORPUS))" go test -timeout 15m ./...

interop: ## outside validators, both ways; CORPUS=folder adds documents, ONLY="DSS BC" picks validators
	@scripts/require $(FOR_TESTS) venv
	@scripts/require javac mvn || true
	@$(MAKE) --no-print-directory build
	@CORPUS="$(CORPUS)" interop/run $(ONLY)

COMPAT = cd e2e/compat && go test -count 1 -timeout 30m -parallel 4 -run TestCompat -compat -only '$(ONLY)' -without '$(WITHOUT)'

compat: ## other people's tokens, key services and servers, as tables; ONLY="nss vault" picks rows, WITHOUT leaves some out
	@scripts/require $(FOR_TESTS)
	@$(COMPAT)

compat-tools: ## install what make compat needs, which it otherwise does as it goes
	@$(COMPAT) -install

FAULTS = go test ./e2e/faults -count 1 -v -seed $(or $(SEED),1)

faults: ## every fault scenario; SEED=n changes the random ones
	@scripts/require $(FOR_TESTS)
	$(FAULTS) -timeout 20m -run TestFaults -all

race: race-worker ## the short set of faults, with the race detector in the worker
	@scripts/require $(FOR_TESTS)
	$(FAULTS) -run TestFaults -worker "$(abspath bin/race/worker)"

race-worker:
	@scripts/require cc
	go build -race -o bin/race/ ./cmd/worker

model: ## random histories against a model of the promise; HISTORIES=n, SEED=n, RELEASE=folder of other programs
	@scripts/require $(FOR_TESTS)
	go test ./e2e/model -count 1 -v -timeout 0 -steps 60 -histories $(or $(HISTORIES),20) -seed $(or $(SEED),1) -programs "$(abspath $(RELEASE))"

soak: ## 100,000 jobs, or JOBS=n, under faults; STORE=folders in place of S3
	@scripts/require $(FOR_TESTS)
	$(FAULTS) -timeout 0 -run TestSoak -soak $(or $(JOBS),100000) -store $(or $(STORE),s3)

bench: build $(PEERS) ## speed and memory, into docs/performance.md; ROWS="stack api" picks rows, QUICK=1 only tries them
	@scripts/require redis-server softhsm2-util pdfsig xmlsec1 javac mvn
	@interop/install
	@go run ./bench $(addprefix --rows=,$(ROWS)) $(if $(QUICK),--quick)

$(PEERS): bench/peers/requirements.txt
	@scripts/require venv
	python3 -m venv $(@D)
	$(@D)/bin/$(PIP) -r $<
	touch $@

check-api: build $(CHECKERS) $(CLIENTS)/installed ## the API's own description, with generated clients and with schemathesis
	@scripts/require $(FOR_DEMO)
	PATH="$(abspath $(dir $(CHECKERS))):$$PATH" bin/worker dev --dir .tools/check-api -- scripts/check-api $(CLIENTS)

$(CLIENTS)/installed: scripts/clients/requirements.txt scripts/clients/package.json
	@scripts/require venv node npm
	python3 -m venv $(CLIENTS)/python
	$(CLIENTS)/python/bin/$(PIP) -r scripts/clients/requirements.txt
	cp scripts/clients/package.json $(CLIENTS)
	npm install --prefix $(CLIENTS) --silent --no-audit --no-fund --ignore-scripts
	touch $@

# The linter's cache holds absolute paths, so each checkout has its own.
lint: $(LINTER) $(CHECKERS) $(PEERS)
	go vet ./...
	GOLANGCI_LINT_CACHE="$(abspath .tools/cache/lint)" $(LINTER) run ./...
	$(dir $(CHECKERS))ruff check --no-cache .
	$(dir $(CHECKERS))mypy --config-file bench/peers/pyproject.toml --python-executable $(dir $(PEERS))bin/python \
		--cache-dir .tools/cache/mypy-lint bench/peers examples/api

# interop/run type-checks its own Python, where the validators are installed.
$(CHECKERS):
	@scripts/require venv
	python3 -m venv .tools/python
	.tools/python/bin/$(PIP) ruff==0.17.8 mypy==2.5.0 schemathesis==4.32.5

tools: ## install the packages, Python tools and validators that the checks need
	@scripts/require $(FOR_TESTS) chromium node npm venv javac mvn
	@$(MAKE) --no-print-directory $(CHECKERS) $(CLIENTS)/installed $(PEERS)
	interop/install

dist: release $(NFPM) ## a tarball, a .deb and their checksums, in dist/
	@VERSION='$(VERSION)' NFPM=$(NFPM) packaging/dist $(PROGRAMS)

portable: ## check that enqueue and verify build without cgo, for each of SYSTEMS
	for os in $(SYSTEMS); do CGO_ENABLED=0 GOOS=$$os go build ./cmd/enqueue ./cmd/verify || exit; done

docs: ## write the generated references and the config's schema afresh
	go test ./e2e/manual -run TestGenerated -update

promises: ## add what is new to the listing of what is promised
	go test ./e2e/manual -run TestPromises -update

$(NFPM):
	GOBIN="$(abspath .tools)" go install github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0

$(LINTER):
	GOBIN="$(abspath .tools)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.12.2

clean:
	rm -rf bin dist demo-out .tools
