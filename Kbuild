# SPDX-License-Identifier: GPL-2.0

obj-m := kinfs.o
kinfs-y := rust/kinfs.o rust/sys/shims.o rust/sys/trace.o

# Line numbers make an oops readable; full debug information only slows the build.
RUSTFLAGS_rust/kinfs.o := $(if $(CONFIG_DEBUG_INFO),-Cdebuginfo=line-tables-only)

# For rust/sys/compat.rs.
RUSTFLAGS_rust/kinfs.o += --cfg linux_$(VERSION)_$(PATCHLEVEL)

# Shims are called only from Rust, so no header declares them.
CFLAGS_rust/sys/shims.o := -Wno-missing-prototypes -Wno-missing-declarations

# The kernel's define_trace.h includes trace.h again, by its name alone.
CFLAGS_rust/sys/trace.o := -I$(src)/rust/sys

# rust/sys/bindings.rs includes the generated files from this folder.
export KINFS_GENERATED := $(abspath $(obj))
generated := bindings_generated.rs shims_generated.rs
targets += $(generated)
clean-files += $(generated)
$(obj)/rust/kinfs.o: $(addprefix $(obj)/,$(generated))

# libclang rejects many of GCC's code generation flags, so it is given only those
# of the kernel's flags that bear on preprocessing and on the layout of types.
bindgen_c_flags = $(filter -Wp% -nostdinc -I% -include %.h -D% -U% -std=% -O% --target=% \
	-m64 -mlittle-endian -mbig-endian -fms-% -funsigned-char -fshort-wchar \
	-fcf-protection% -frandomize-layout%,$(c_flags)) -w -fno-builtin -D__BINDGEN__ -DMODULE

quiet_cmd_bindgen = BINDGEN $@
      cmd_bindgen = \
	$(BINDGEN) $< $(bindgen_flags) --rust-target 1.82 --use-core --ctypes-prefix ffi \
		--with-derive-default --no-layout-tests --no-doc-comments --no-debug '.*' \
		-o $@ -- $(bindgen_c_flags); \
	sed -Ei '$(bindgen_rename)' $@

$(obj)/bindings_generated.rs: private bindgen_flags = \
	$(shell grep -Ev '^[[:space:]]*(\#|$$)' $(src)/rust/sys/bindgen_parameters)
$(obj)/bindings_generated.rs: private bindgen_rename = s/pub const RUST_CONST_HELPER_/pub const /g
$(obj)/bindings_generated.rs: $(src)/rust/sys/bindings.h $(src)/rust/sys/bindgen_parameters FORCE
	$(call if_changed_dep,bindgen)

$(obj)/shims_generated.rs: private bindgen_flags = \
	--allowlist-function 'rust_helper_.*' --no-recursive-allowlist
$(obj)/shims_generated.rs: private bindgen_rename = \
	s/pub fn rust_helper_(\w+)/\x23[link_name = "rust_helper_\1"] pub fn \1/g
$(obj)/shims_generated.rs: $(src)/rust/sys/shims.c FORCE
	$(call if_changed_dep,bindgen)
