/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * kinfs's allocation rules, resizing and gathering. Documentation/ioctls.md is the reference.
 *
 * kinfs also answers EXT4_IOC_MOVE_EXT and EXT4_IOC_RESIZE_FS of <linux/ext4.h>, and
 * FS_IOC_GETFSMAP of <linux/fsmap.h>.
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

/* Check and count, and change nothing. */
#define KINFS_RESIZE_DRY_RUN 1
/* Report the smallest size possible, and what is in the way of a smaller one. */
#define KINFS_RESIZE_MINIMUM 2

/* Why a size cannot be reached, with the errno of the refusal. */
enum kinfs_obstacle {
	KINFS_OBSTACLE_NONE,
	KINFS_OBSTACLE_DEVICE, /* ENOSPC: the device is too small */
	KINFS_OBSTACLE_FORMAT, /* EFBIG: block or inode numbers would overflow */
	KINFS_OBSTACLE_DATA, /* ENOSPC: the blocks in use would not fit */
	KINFS_OBSTACLE_INODES, /* ENOSPC: the inodes in use would not fit */
	KINFS_OBSTACLE_JOURNAL, /* ENOSPC: the journal lies beyond it, and cannot move */
	KINFS_OBSTACLE_HIDDEN, /* ENOSPC: so does a bad block, or an unknown reserved inode */
	KINFS_OBSTACLE_TABLES, /* ENOSPC: so do the tables of a group that stays */
	KINFS_OBSTACLE_STABLE_INODES, /* EOPNOTSUPP: that feature forbids renumbering */
	KINFS_OBSTACLE_NAMES, /* EOPNOTSUPP: an inode has too many names for one transaction */
	KINFS_OBSTACLE_IN_USE, /* EBUSY: blocks that have to move are in use as swap space */
	KINFS_OBSTACLE_SMALL_JOURNAL, /* EOPNOTSUPP: the smallest step exceeds one transaction */
	KINFS_OBSTACLE_NO_JOURNAL, /* EOPNOTSUPP: a shrink needs one */
	KINFS_OBSTACLE_UNSOUND, /* EUCLEAN: the volume has had errors */
	KINFS_OBSTACLE_LEFTOVERS, /* EUCLEAN: something in the tail belongs to no file */
};

struct kinfs_resize {
	__aligned_u64 blocks; /* in: the size; out: the one given, or the nearest that works */
	__u32 flags; /* in: 0 or one KINFS_RESIZE_ flag */
	__u32 obstacle; /* out: an enum kinfs_obstacle */
	__aligned_u64 inode; /* out: the inode that the obstacle is about, or 0 */
	__aligned_u64 moved_blocks; /* out: what was in use beyond the new end */
	__aligned_u64 moved_inodes;
};

enum kinfs_resize_stage {
	KINFS_STAGE_NONE,
	KINFS_STAGE_INODES,
	KINFS_STAGE_BLOCKS,
	KINFS_STAGE_GROUPS,
	KINFS_STAGE_JOURNAL,
};

struct kinfs_resize_status {
	__aligned_u64 blocks; /* the volume's size now */
	__aligned_u64 done; /* of the stage's inodes, blocks or groups */
	__aligned_u64 total;
	__u32 stage; /* an enum kinfs_resize_stage */
	__u32 reserved;
};

struct kinfs_listed_obstacle {
	__aligned_u64 blocks; /* the least size that it is not in the way of */
	__aligned_u64 inode; /* as stat shows it */
	__u32 obstacle; /* an enum kinfs_obstacle */
	__u32 reserved;
};

struct kinfs_obstacle_list {
	__aligned_u64 blocks; /* in: the size, or 0 for the least that would hold what is in use */
	__u32 capacity; /* in: the room in obstacles[] */
	__u32 count; /* out: how many there are, which may be more than that */
	struct kinfs_listed_obstacle obstacles[];
};

/* Shrinks or grows the volume, and returns when that is done. It needs CAP_SYS_ADMIN. */
#define KINFS_IOC_RESIZE _IOWR('f', 82, struct kinfs_resize)
/* Says how far a resize is. */
#define KINFS_IOC_RESIZE_STATUS _IOR('f', 83, struct kinfs_resize_status)
/* Lists the inodes that cannot move out of the way of a size. It needs CAP_SYS_ADMIN. */
#define KINFS_IOC_RESIZE_OBSTACLES _IOWR('f', 84, struct kinfs_obstacle_list)

/* The most that one KINFS_IOC_GATHER_FILES takes. More is EINVAL. */
#define KINFS_GATHER_MAX_PARTS 24
#define KINFS_GATHER_MAX_BYTES (16 << 20)

struct kinfs_gather_part {
	__u32 fd; /* in: a regular file of the volume, open for reading and writing */
	__u32 error; /* out: 0, or the errno that kept this part from moving whole */
	__aligned_u64 logical; /* in: the first block of the part in the file */
	__aligned_u64 len; /* in: its blocks, holes included */
};

struct kinfs_gather {
	__aligned_u64 start; /* where the first part goes; each other follows the one before it */
	__u32 count; /* of parts[] */
	__u32 flags; /* 0 */
	struct kinfs_gather_part parts[];
};

struct kinfs_gather_directory {
	__aligned_u64 start; /* where the directory's first block goes */
	__aligned_u64 len; /* how many of its blocks move */
};

/*
 * These three wait for no commit. The first two are ENOSPC, and move nothing, unless all the blocks
 * that they name are free.
 */

/* Moves parts of files side by side. It takes any file or directory of the volume. */
#define KINFS_IOC_GATHER_FILES _IOWR('f', 85, struct kinfs_gather)
/* Moves the blocks of a directory that the caller owns. */
#define KINFS_IOC_GATHER_DIRECTORY _IOW('f', 86, struct kinfs_gather_directory)
/* Gives the inode with this name in a directory a new number. It needs CAP_SYS_ADMIN. */
#define KINFS_IOC_RENUMBER _IOW('f', 87, char[256])

#endif
