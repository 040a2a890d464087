// SPDX-License-Identifier: GPL-2.0
/* A 32-bit caller, with no C library. Descriptor 0 is a file and 1 a donor, both empty. */

#include <asm/unistd.h>
#include <linux/ext4.h>
#include <linux/fs.h>
#include <linux/fsmap.h>

#include "kinfs.h"

/* The rule as a program declares it that does not use the header. */
struct plain_rule {
	__u64 start, len;
	__u32 alloc_flag;
};

_Static_assert(sizeof(struct plain_rule) == 20, "i386 does not pad it");
_Static_assert(sizeof(struct kinfs_alloc_rule) == 24, "the header does");

static long call(long number, long first, long second, const void *third)
{
	long result;

	asm volatile("int $0x80"
		     : "=a"(result)
		     : "a"(number), "b"(first), "c"(second), "d"(third)
		     : "memory");
	return result;
}

#define EXPECT(holds) ((holds) ? 0 : call(__NR_exit, __LINE__, 0, 0))
#define IOCTL(fd, command, argument) EXPECT(call(__NR_ioctl, fd, command, argument) == 0)
#define WRITE(fd, data, size) EXPECT(call(__NR_write, fd, (long)(data), (void *)(size)) == (size))
#define RULE(...) (&(struct kinfs_alloc_rule){ __VA_ARGS__ })
#define PLAIN(fd, number, ...) \
	IOCTL(fd, _IOW('f', number, struct plain_rule), (&(struct plain_rule){ __VA_ARGS__ }))

static struct kinfs_rule_list list;
static struct move_extent move = { .donor_fd = 1, .len = 1 };
static struct fsmap_head map = { .fmh_keys[1] = { .fmr_device = -1 } };
static unsigned int flags, generation;

void _start(void)
{
	IOCTL(0, KINFS_IOC_ADD_GLOBAL_ALLOC_RULE, RULE(12000, 100, KINFS_RULE_MANDATORY));
	IOCTL(0, KINFS_IOC_CLR_GLOBAL_ALLOC_RULE, RULE(12000, 10, 0));
	PLAIN(0, 16, 13000, 100, KINFS_RULE_ADVISORY);
	PLAIN(0, 17, 13000, 10, 0);
	IOCTL(0, KINFS_IOC_HOLD_GLOBAL_ALLOC_RULE, RULE(11000, 1, 0));
	IOCTL(0, KINFS_IOC_LIST_GLOBAL_ALLOC_RULES, &list);
	EXPECT(list.count == 3);

	IOCTL(0, KINFS_IOC_ADD_INODE_ALLOC_RULE, RULE(14000, 1, KINFS_RULE_MANDATORY));
	WRITE(0, "narrow", 6);
	PLAIN(1, 18, 14500, 1, KINFS_RULE_MANDATORY);
	WRITE(1, "donor", 5);
	IOCTL(0, EXT4_IOC_MOVE_EXT, &move);
	EXPECT(move.moved_len == 1);

	IOCTL(0, FS_IOC_GETFSMAP, &map);
	EXPECT(map.fmh_entries > 0);
	IOCTL(0, FS_IOC_GETFLAGS, &flags);
	EXPECT(flags == FS_EXTENT_FL);
	IOCTL(0, FS_IOC_GETVERSION, &generation);
	WRITE(2, &generation, 4);
	call(__NR_exit, 0, 0, 0);
}
