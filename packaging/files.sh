# shellcheck shell=bash disable=SC2154
# Sourced after common.sh: what gets installed, by "make install" and in the packages alike.

# Cargo's version, and in a git checkout the time of its last commit, so that a later one upgrades.
package_version() {
	local base committed
	base=$(sed -n 's/^version = "\(.*\)"$/\1/p' "$top/Cargo.toml")
	committed=$(commit_time)
	echo "$base${committed:+$(date -u -d "@$committed" +'+git%Y%m%d.%H%M%S')}"
}

commit_time() {
	git --git-dir="$top/.git" log -1 --format=%ct 2>/dev/null || true
}

# each_tool ACTION: calls ACTION with each file's mode, or "link", its source and its place in a prefix.
each_tool() {
	local file
	"$1" 755 build/kinfs bin/kinfs
	for file in mkfs.kinfs fsck.kinfs; do
		"$1" 755 "scripts/$file" "sbin/$file"
		"$1" link kinfs.8 "share/man/man8/$file.8"
	done
	# fsck and systemd look a checker up by the whole type field of an fstab line.
	"$1" link fsck.kinfs sbin/fsck.kinfs,ext4
	"$1" link kinfs.8 share/man/man8/fsck.kinfs,ext4.8
	"$1" 644 include/kinfs.h include/kinfs.h
	for file in man/man8/kinfs.8 man/man5/kinfs.5 bash-completion/completions/kinfs \
		zsh/site-functions/_kinfs fish/vendor_completions.d/kinfs.fish; do
		"$1" 644 "build/share/$file" "share/$file"
	done
}

# install_tools PREFIX
install_tools() {
	local prefix=$1
	each_tool install_file
}

# shellcheck disable=SC2317
install_file() {
	mkdir -p "$(dirname "$prefix/$3")"
	if [[ $1 == link ]]; then
		ln -sfn "$2" "$prefix/$3"
	else
		install -m "$1" "$top/$2" "$prefix/$3"
	fi
}

# copy_files FROM TO [TAR_OPTION]... PATH...: with modes that owe nothing to the checkout's umask.
copy_files() {
	mkdir -p "$2"
	tar -c -C "$1" --mode=u=rwX,go=rX,a-s "${@:3}" | tar -x -C "$2" --no-same-owner
}

# install_manual FOLDER
install_manual() {
	copy_files "$top/Documentation" "$1" .
}

# install_source FOLDER VERSION: the module's source, for DKMS.
install_source() {
	copy_files "$top" "$1" --anchored --exclude=rust/{cli,host,lib.rs,Cargo.toml} Kbuild rust \
		scripts/{kbuild,check-kernel,make-crates} scripts/lib/{common.sh,kernel.sh,crates.mk} \
		packaging/dkms-build
	sed "s/@VERSION@/$2/" "$top/packaging/dkms.conf" >"$1/dkms.conf"
}
