# Each target installs what a Debian machine lacks for it.
export PATH := $(PATH):$(HOME)/.cargo/bin

UDPSTX := target/release/udpstx
SCRIPTS := $(wildcard scripts/*) .ci/run $(addprefix deploy/debian/,postinst prerm postrm)
# The lab needs root, and the build does not.
AS_ROOT := $(if $(filter 0,$(shell id -u)),,--config 'target."cfg(all())".runner = "sudo --preserve-env=PEERS"')

.PHONY: build demo test lint bench bench-search soak fuzz deb

build:
	scripts/need build
	cargo build --release --locked

demo: build
	scripts/need lab
	scripts/demo $(UDPSTX)

test:
	scripts/need build lab test
	cargo test --locked --no-fail-fast $(AS_ROOT)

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
	cargo bench --locked --bench datapath $(AS_ROOT)

bench-search:
	scripts/need build
	cargo bench --locked --bench search

soak:
	scripts/need build lab
	cargo bench --locked --bench serving $(AS_ROOT) -- soak

fuzz:
	scripts/need build
	scripts/fuzz

deb: build
	scripts/need deb
	scripts/package $(UDPSTX) target/deb
	lintian --fail-on error target/deb/udpstx_*.deb
