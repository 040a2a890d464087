# shellcheck shell=bash
# Administering a Debian root that is not the host's.

# in_machine ROOT [BWRAP_OPTION]... COMMAND [ARG]...
# The command is root only in a user namespace, whoever the caller is, so it cannot load a module.
in_machine() {
	local root=$1 file network=()
	shift
	for file in /etc/{resolv.conf,hosts,ssl/certs/ca-certificates.crt}; do
		network+=(--ro-bind-try "$file" "$file")
	done
	env -u TMPDIR -u MAKEFLAGS -u MAKELEVEL -u RUSTC -u LANGUAGE \
		HOME=/root LC_ALL=C.UTF-8 DEBIAN_FRONTEND=noninteractive \
		bwrap --die-with-parent --unshare-user --uid 0 --gid 0 --cap-add ALL --unshare-pid \
		--bind "$root" / --dev /dev --proc /proc --tmpfs /tmp --chdir / "${network[@]}" \
		--setenv PATH /usr/sbin:/usr/bin "$@"
}
