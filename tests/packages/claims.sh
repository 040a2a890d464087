# shellcheck shell=bash
# Each half of the package test is a list of claims, and stops at the first that fails.

said=/tmp/said

fail() {
	tail -n 40 $said
	echo "FAIL  $1"
	exit 1
}

# claim TEXT COMMAND...: the command succeeds.
claim() {
	"${@:2}" >$said 2>&1 || fail "$1"
	echo "ok    $1"
}

# refute TEXT COMMAND...: the command fails.
refute() {
	! "${@:2}" >$said 2>&1 || fail "$1"
	echo "ok    $1"
}

# it_said TEXT PATTERN: the last command's output matches.
it_said() {
	grep -qE -- "$2" $said || fail "$1"
	echo "ok    $1"
}

# it_was_silent TEXT
it_was_silent() {
	[[ ! -s $said ]] || fail "$1"
	echo "ok    $1"
}
