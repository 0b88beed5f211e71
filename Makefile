GO ?= go
GOLANGCI_LINT ?= golangci-lint
PACKAGES ?= ./...
# A pattern of benchmark names.
BENCH ?= .

# The race detector needs cgo and a C compiler.
RACE ?= $(shell test "$$($(GO) env CGO_ENABLED)" = 1 && command -v $$($(GO) env CC) >/dev/null && echo -race)
# These spend their time reading large data sets, which the detector makes ten times slower.
UNRACED ?= /(cli|plugins/format.*)$$
MODULES = $(dir $(shell find . -name go.mod -not -path '*/testdata/*'))

# Tests run in their own folders, so a relative path would not do.
ifdef INTERLOCK_TESTDATA
override export INTERLOCK_TESTDATA := $(abspath $(INTERLOCK_TESTDATA))
endif

.PHONY: build probes demo test bench lint vet clean

build:
	CGO_ENABLED=0 $(GO) build -trimpath -o bin/interlock ./cmd/interlock

# The objects are committed, so only a change to the C source needs this.
probes:
	BPF2GO_CFLAGS=-I/usr/include/$$(uname -m)-linux-gnu $(GO) generate ./ebpf/...

demo: build
	bin/interlock demo

test:
	@status=0; all=$$($(GO) list $(PACKAGES)) || exit; \
	run() { flag=$$1; shift; test $$# = 0 || $(GO) run ./internal/runtests $$flag -timeout 15m "$$@" $(TESTFLAGS) || status=1; }; \
	run '$(RACE)' $$(echo "$$all" | grep -Ev '$(UNRACED)'); \
	run '' $$(echo "$$all" | grep -E '$(UNRACED)'); \
	exit $$status

# One package at a time, so that they do not disturb each other.
bench:
	$(GO) test -p 1 -run '^$$' -bench '$(BENCH)' -benchtime 300ms -timeout 30m $(PACKAGES)

lint: vet
	@set -e; for module in $(MODULES); do \
		echo "golangci-lint $$module"; (cd $$module && $(GOLANGCI_LINT) run --config '$(CURDIR)/.golangci.yml' ./...); \
	done

vet:
	@set -e; for module in $(MODULES); do echo "go vet $$module"; $(GO) vet -C $$module ./...; done

clean:
	rm -rf bin
