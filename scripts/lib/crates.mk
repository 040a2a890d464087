# SPDX-License-Identifier: GPL-2.0
# Read after the kernel's top Makefile: the part of its "prepare" that Debian's headers lack.

.PHONY: crates
crates:
ifdef CONFIG_X86
	$(Q)$(MAKE) $(build)=scripts scripts/target.json
endif
	$(Q)$(MAKE) $(build)=rust
