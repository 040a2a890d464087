# SPDX-License-Identifier: GPL-2.0
# pandoc's settings for the man pages.

from: gfm+definition_lists-raw_html
to: man
standalone: true
fail-if-warnings: true
filters:
  - ${.}/man.lua
variables:
  # Names of options and files must not be hyphenated or spread out.
  header-includes: [.nh, .nr HY 0, .ad l, .ds AD l]
