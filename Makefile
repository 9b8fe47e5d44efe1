# Each target installs what a Debian machine lacks for it.

# Under sudo, work as the user who owns this tree, so that target/ stays theirs.
ifeq ($(shell id -u) $(shell stat -c %U .),0 $(SUDO_USER))
SHELL := $(shell command -v runuser)
.SHELLFLAGS := -u $(SUDO_USER) -- sh -c
endif
export PATH := $(shell echo ~)/.cargo/bin:$(PATH)

UDPSTX := target/release/udpstx
SCRIPTS := $(wildcard scripts/* tests/packaging/*) .ci/run $(addprefix deploy/debian/,postinst prerm postrm)
# The lab needs root, and the build does not.
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
AS_ROOT := $(if $(SUDO),--config 'target."cfg(all())".runner = "sudo --preserve-env=PEERS"')
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
NATIVE := udpstx_$(VERSION)_$(shell dpkg --print-architecture)

.PHONY: build demo test lint bench bench-search soak fuzz deb
.PHONY: bench-verdicts bench-results deb-arm64 image image-arm64 test-arm64 test-image test-fresh

build:
	scripts/need build
	cargo build --release --locked

demo: build
	scripts/need lab
	scripts/demo $(UDPSTX)

test:
	scripts/need build lab test
	cargo test --locked --no-fail-fast $(AS_ROOT) $(if $(PEERS),-- --include-ignored)

lint:
	scripts/need build test
	cargo fmt --check
	rustfmt --check --edition 2024 fuzz/targets/*.rs
	cargo check --locked
	cargo clippy --locked -- -D warnings
	cargo clippy --locked --all-targets -- -D warnings
	shellcheck $(SCRIPTS)

bench:
	scripts/need build lab bench
	cargo bench --locked --bench counted $(AS_ROOT)
	cargo bench --locked --bench datapath $(AS_ROOT)
	cargo bench --locked --bench serving $(AS_ROOT)

bench-search:
	scripts/need build
	cargo bench --locked --bench search

bench-verdicts:
	scripts/need build
	cargo bench --locked --bench search -- sweep

bench-results: build
	scripts/need bench
	scripts/bench-results $(UDPSTX)

soak:
	scripts/need build lab
	cargo bench --locked --bench serving $(AS_ROOT) -- soak

fuzz:
	scripts/need build
	scripts/fuzz

deb: build
	scripts/need deb
	scripts/package $(UDPSTX) target/deb
	lintian --fail-on error target/deb/$(NATIVE).deb

deb-arm64:
	scripts/need build deb arm64
	scripts/arm64 cargo build --release --locked
	scripts/arm64 sh -c 'scripts/package "$$BUILT/release/udpstx" target/deb'
	lintian --fail-on error target/deb/udpstx_$(VERSION)_arm64.deb

image: deb
	scripts/need image
	scripts/image target/deb/$(NATIVE).deb target/image

image-arm64: deb-arm64
	scripts/image target/deb/udpstx_$(VERSION)_arm64.deb target/image

test-arm64: deb-arm64
	scripts/need lab test
	scripts/arm64 tests/packaging/emulated wire sim cli
	scripts/arm64 sh -c 'udpstx="$$EMULATOR $$BUILT/release/udpstx"; $(SUDO) tests/packaging/link socket "$$udpstx" "$$udpstx"'

test-image: image
	scripts/need lab container
	$(SUDO) tests/packaging/image target/image/$(NATIVE).tar

test-fresh:
	scripts/need fresh
	$(SUDO) tests/packaging/fresh
