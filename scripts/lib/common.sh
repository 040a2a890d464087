# shellcheck shell=bash disable=SC2034
# Paths and messages that every host-side script shares.

top=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")
cache=$(realpath -m "${KINFS_CACHE:-${XDG_CACHE_HOME:-${HOME-}/.cache}/kinfs}")
rootfs=$cache/root

# A series (7.3) or one release of it (7.3.4).
kernel_wanted=${KINFS_KERNEL:-7.3}
kernel=$cache/linux-$kernel_wanted

# KINFS_DEBUG=1 selects the kernel with KASAN and lockdep, which needs a module of its own.
select_kernel() {
	if [[ ${KINFS_DEBUG:-0} == 0 ]]; then
		booted=$kernel kernel_part=guest module_target=module built_module=$top/build/kinfs.ko
	else
		booted=$kernel/debug kernel_part=debug module_target=debug-module
		built_module=$top/build/debug/kinfs.ko
	fi
}

say() {
	printf 'kinfs: %s\n' "$*" >&2
}

die() {
	say "$@"
	exit 1
}
