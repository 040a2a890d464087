/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * The allocation rules of kinfs. Documentation/ioctls.md is the reference.
 *
 * kinfs also answers EXT4_IOC_MOVE_EXT of <linux/ext4.h> and FS_IOC_GETFSMAP of <linux/fsmap.h>.
 */

#ifndef KINFS_H
#define KINFS_H

#include <linux/ioctl.h>
#include <linux/types.h>

/* Fail with ENOSPC rather than break the rule. */
#define KINFS_RULE_MANDATORY 0
/* Break the rule rather than fail. */
#define KINFS_RULE_ADVISORY 1

/* The most global rules on one volume. One more is E2BIG, also if clearing would split one. */
#define KINFS_MAX_RULES 1024

/*
 * A range of filesystem blocks. It is 24 bytes, and the last four are ignored.
 *
 * An empty, overflowing or out-of-volume range is EINVAL, and so is an unknown flag.
 */
struct kinfs_alloc_rule {
	__aligned_u64 start;
	__aligned_u64 len;
	__u32 alloc_flag;
};

struct kinfs_listed_rule {
	__aligned_u64 start;
	__aligned_u64 len;
	__u32 alloc_flag;
	__u32 held; /* 1 if the rule ends when a descriptor closes, else 0 */
};

struct kinfs_rule_list {
	__u32 capacity; /* in: how many entries rules[] has room for; may be 0 */
	__u32 count; /* out: how many rules there are, which may be more */
	struct kinfs_listed_rule rules[];
};

/*
 * Global rules keep every new block out of a range. These four take any file or directory of the
 * volume, and all but the last need CAP_SYS_ADMIN.
 */

/* Adds a rule that lasts until it is cleared or the volume is unmounted. */
#define KINFS_IOC_ADD_GLOBAL_ALLOC_RULE _IOW('f', 16, struct kinfs_alloc_rule)
/* Takes a range out of every rule, whatever its flag and whoever holds it. */
#define KINFS_IOC_CLR_GLOBAL_ALLOC_RULE _IOW('f', 17, struct kinfs_alloc_rule)
/* Adds a rule that also ends when this descriptor and its duplicates close. Other rules stay. */
#define KINFS_IOC_HOLD_GLOBAL_ALLOC_RULE _IOW('f', 80, struct kinfs_alloc_rule)
/* Lists the rules in the order of their first blocks. */
#define KINFS_IOC_LIST_GLOBAL_ALLOC_RULES _IOWR('f', 81, struct kinfs_rule_list)

/*
 * Names the blocks for this process's next write or fallocate that allocates for this file, which
 * must be open for writing. The preference ends with that call, or when the descriptor closes. It
 * never overrides a mandatory global rule.
 */
#define KINFS_IOC_ADD_INODE_ALLOC_RULE _IOW('f', 18, struct kinfs_alloc_rule)

#endif
