# shellcheck shell=bash disable=SC2154
# Sourced after common.sh: builds what guests need, and fixes the module that they load.

export FSTYP=${FSTYP:-kinfs}
[[ $FSTYP == kinfs || $FSTYP == ext4 ]] || die "FSTYP must be kinfs or ext4"
mkdir -p "$top/build"
select_kernel

if [[ -z ${KINFS_MODULE-} && $FSTYP == ext4 ]]; then
	KINFS_MODULE=none
elif [[ -z ${KINFS_MODULE-} ]]; then
	env -u KDIR MAKEFLAGS= make -s -C "$top" "$module_target"
	[[ -n ${KINFS_CLI-} ]] || env -u KDIR MAKEFLAGS= make -s -C "$top" cli
	KINFS_MODULE=$built_module
fi

# A private copy, so that every guest of this run gets the same module whatever is built meanwhile.
if [[ $KINFS_MODULE != none ]]; then
	copy=$(mktemp "$top/build/tested.XXXXXX.ko")
	trap 'rm -f "$copy"' EXIT
	cp "$KINFS_MODULE" "$copy"
	KINFS_MODULE=$copy
fi
export KINFS_MODULE

"$top/scripts/toolchain" "$kernel_part"
