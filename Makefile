# SPDX-License-Identifier: GPL-2.0
# A target's "##" comment is its line in "make help". The module's rules are in Kbuild.

MAKEFLAGS += --no-print-directory
.DEFAULT_GOAL := module
.NOTPARALLEL:

# Without KDIR, the kernel and every tool come from the cache that scripts/toolchain fills.
ifdef KDIR
enter :=
kbuild := scripts/kbuild --kdir $(KDIR)
else
enter := scripts/enter
kbuild := scripts/kbuild
endif

cargo := $(if $(CARGO),,$(enter)) env CARGO_TARGET_DIR=$(CURDIR)/build/cargo $(or $(CARGO),cargo)

PANDOC ?= $(if $(CARGO),pandoc,scripts/pandoc)
PREFIX ?= /usr/local

.PHONY: debug-module crash-replay searches stress xfstests fuzz mutants tools install uninstall deb test-packages
.PHONY: other-series module cli toolchain demo bench test test-long check native lint clippy style fmt clean help

module: ## build build/kinfs.ko; with KDIR=DIR, for that kernel tree and with the host's tools
	+@$(kbuild) build/module
	@cmp -s build/module/kinfs.ko build/kinfs.ko || \
		{ cp build/module/kinfs.ko build/kinfs.ko.$$$$ && mv build/kinfs.ko.$$$$ build/kinfs.ko; }

debug-module: ## build build/debug/kinfs.ko, for the kernel of "scripts/vm --debug"
	+@scripts/kbuild --debug build/debug

other-series: ## compile the module for the supported kernel series other than KINFS_KERNEL's
	+@scripts/other-series

cli: ## build the command, build/kinfs
	@$(cargo) build --release --bin kinfs
	@ln -sf cargo/release/kinfs build/kinfs

tools: build/share/.stamp ## build the command, its man pages and its shell completions

# With real prerequisites, "sudo make install" after "make tools" builds nothing as root.
build/share/.stamp: Cargo.toml Cargo.lock $(shell find rust Documentation packaging/manual -type f)
	@$(MAKE) cli
	@$(cargo) run --release --bin manual -- $(@D)
	@for page in $(@D)/man/*/*.md; do \
		$(PANDOC) --defaults packaging/manual/man.yaml --output $${page%.md} $$page || exit; \
	done
	@touch $@

install: tools ## install the tools under DESTDIR and PREFIX; with KDIR=DIR, the built module too
	@packaging/install install '$(DESTDIR)' '$(PREFIX)' '$(KDIR)'

uninstall: ## remove what "make install" installed, given the same variables
	@packaging/install uninstall '$(DESTDIR)' '$(PREFIX)' '$(KDIR)'

deb: tools ## build the packages kinfs-dkms and kinfs-tools in build/
	@packaging/deb

toolchain: ## fetch the compilers, the kernel and the guest ahead of their first use
	@scripts/toolchain

demo: module ## unpack a source tree under kinfs and under ext4, and compare cold walks
	@KINFS_MODULE=build/kinfs.ko scripts/demo

bench: $(if $(KINFS_MODULE),,module) $(if $(KINFS_CLI),,cli) ## compare with ext4, XFS and btrfs, and fail on a missed target; CASES, FS and MERGE=JSON for a part
	@tests/bench/run measure --cases $(CASES) --fs $(FS) $(addprefix --merge ,$(MERGE)) $(BENCH_FLAGS)

test: ## run the linters, other-series, the native tests and the numbered tests
	@tests/run

test-long: ## run the numbered tests that are too slow for "make test"
	@tests/check --group long

test-packages: deb ## install the packages on a clean Debian, boot it, use them and purge them
	@tests/packages/run

check: ## run the numbered tests; T="001 rename" or G=quick picks some, FSTYP=ext4 tests ext4
	@tests/check $(T) $(addprefix --group ,$(G))

crash-replay: ## recover from CRASH_POINTS (1000) simulated power cuts
	@tests/check crash-replay-long

searches: ## try SPACE_SEEDS (2000) seeds on full volumes, and every fault point of a failing disk
	@SPACE_SEEDS=$(or $(SPACE_SEEDS),2000) FAULT_POINTS=all $(cargo) test --package kinfs-tests --test space --test faults
	@tests/check space-search-long fault-search-long

stress: ## run stress-ng's filesystem stressors for STRESS_SECONDS (1200)
	@tests/check stress-ng

fuzz: ## run each fuzz target for FUZZ_SECONDS (1200)
	@tests/fuzz/run

mutants: ## mount, walk and write MUTANTS (500) damaged volumes on the debug kernel
	@KINFS_DEBUG=1 tests/check mutants-long

xfstests: ## run the built xfstests in XFSTESTS=DIR; T, G, BATCH, JOBS and RETRY=1 are optional
	$(if $(XFSTESTS),,$(error name a built copy of xfstests: make xfstests XFSTESTS=DIR))
	@tests/xfstests $(XFSTESTS) $(T) $(addprefix --group ,$(G)) $(addprefix --batch ,$(BATCH)) \
		$(addprefix --jobs ,$(JOBS)) $(if $(RETRY),--retry)

native: ## run the tests that need no virtual machine
	@$(cargo) test --workspace --no-fail-fast

lint: clippy style ## run every linter

clippy: ## run clippy on the module and on the cargo workspace
	+@$(kbuild) build/clippy CLIPPY=1 KRUSTFLAGS=-Dwarnings
	@$(cargo) clippy --workspace --all-targets -- -D warnings

style: ## run rustfmt, shellcheck, ruff and mypy
	@scripts/lint

fmt: ## format the Rust and the Python
	@scripts/lint --fix

clean: ## remove build/, but not the toolchain's cache
	rm -rf build

help: ## show this list
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-13s %s\n", $$1, $$2 }' Makefile
	@echo
	@echo "  CARGO          a cargo of the host's, to use instead of the toolchain's"
	@echo "  PANDOC         the pandoc for the man pages (the toolchain's; with CARGO, the host's)"
	@echo '  KINFS_CACHE    where the toolchain is kept (~/.cache/kinfs)'
	@echo '  KINFS_DEBUG    1 runs tests on the kernel with KASAN and lockdep'
	@echo '  KINFS_KERNEL   the trixie-backports kernel: a series or one release (7.3)'
	@echo "  KINFS_MIRROR   the Debian mirror (the host's own)"
