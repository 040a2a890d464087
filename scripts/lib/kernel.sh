# shellcheck shell=bash disable=SC2034
# What building the module asks of a kernel's headers and of the compilers.

supported_series=(7.2 7.3)

# refuse REASON ADVICE...
refuse() {
	printf 'kinfs: %s\n' "$1" >&2
	shift
	printf '       %s\n' "$@" >&2
	exit 1
}

# The string of a line '#define NAME "string"' in one of a kernel's generated headers.
defined_string() {
	sed -n 's/^#define [A-Z_]* "\(.*\)"$/\1/p' "$1"
}

release_of() {
	defined_string "$1/include/generated/utsrelease.h"
}

# choose_rustc KDIR: sets rustc to the compiler that built the kernel. Rust's symbol names depend
# on the exact compiler, so no other can link a module to it.
choose_rustc() {
	local wanted candidates=(rustc /usr/bin/rustc /usr/bin/rustc-[0-9]*)
	wanted=$(sed -n 's/^CONFIG_RUSTC_VERSION_TEXT="\(.*\)"$/\1/p' "$1/.config")
	read -r _ rustc_version _ <<<"$wanted"
	[[ -z ${RUSTC-} ]] || candidates=("$RUSTC")
	for rustc in "${candidates[@]}"; do
		[[ $("$rustc" --version 2>/dev/null) != "$wanted" ]] || return 0
	done
	refuse "Linux $(release_of "$1") needs the compiler that built it: $wanted" \
		"Found: $("${candidates[0]}" --version 2>/dev/null || echo "no rustc")" \
		"Install version $rustc_version of the packages rustc and rust-src, or name the compiler in RUSTC."
}

# find_source KDIR: sets source to the archive of the very source that the headers came from.
find_source() {
	local package=linux-source-$series wanted='' found
	[[ ! -f $1/include/generated/package.h ]] ||
		read -r _ wanted < <(defined_string "$1/include/generated/package.h") || true
	[[ -n $wanted ]] ||
		refuse "the headers of Linux $release have no Rust crate metadata (rust/libkernel.rmeta)." \
			"Install your distribution's package of it, or use the folder that the kernel was built in."

	found=$(dpkg-query -Wf '${Version}' "$package" 2>/dev/null) || true
	source=$(dpkg-query -L "$package" 2>/dev/null | grep "/$package\.tar\.xz$") || true
	[[ $found == "$wanted" && -f $source ]] ||
		refuse "Linux $release needs its own source, since its headers have no Rust crate metadata." \
			"Found: $package ${found:-is not installed}" \
			"Run: apt install $package=$wanted"
}

# The kernel's crates include core, which is compiled from the source that came with rustc.
check_rust_src() {
	local library=${RUST_LIB_SRC:-$("$rustc" --print sysroot)/lib/rustlib/src/rust/library}
	# Debian lets the two packages differ in version, which shows in where the folder really is.
	library=$(realpath -m "$library")
	[[ -f $library/core/src/lib.rs &&
		($library != /usr/src/rustc-* || $library == /usr/src/rustc-$rustc_version/*) ]] ||
		refuse "Linux $release needs the source of Rust $rustc_version's library." \
			"Install version $rustc_version of the package rust-src."
}

# examine_kernel KDIR: exits with what to install, unless the module can be built. Sets release,
# rustc and source, which is empty if the headers have their crate metadata.
examine_kernel() {
	local option series rustc_version supported="${supported_series[*]}"
	local get_kernel="On Debian 13: apt install -t trixie-backports linux-{image,headers}-ARCH linux-source"
	[[ -f $1/.config && -f $1/include/generated/utsrelease.h ]] ||
		refuse "$1 does not hold a kernel's headers." \
			"Install the kernel's linux-headers package, or run 'make modules_prepare' in its source."
	release=$(release_of "$1")
	[[ $release =~ ^[0-9]+\.[0-9]+ ]] && series=${BASH_REMATCH[0]}
	get_kernel=${get_kernel/ARCH/$(dpkg --print-architecture 2>/dev/null || echo amd64)}

	[[ " $supported " == *" ${series-} "* ]] ||
		refuse "Linux $release is not supported. Install Linux ${supported// / or }." "$get_kernel"
	for option in RUST 64BIT JBD2 FS_IOMAP; do
		grep -qx "CONFIG_$option=[ym]" "$1/.config" ||
			refuse "Linux $release was built without CONFIG_$option. Install a kernel that has it." \
				"$get_kernel"
	done

	choose_rustc "$1"
	command -v "${BINDGEN:-bindgen}" >/dev/null ||
		refuse "there is no ${BINDGEN:-bindgen}." "Install the package bindgen."
	source=
	if [[ ! -e $1/rust/libkernel.rmeta ]]; then
		find_source "$1"
		check_rust_src
	fi
}
