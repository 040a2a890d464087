// SPDX-License-Identifier: GPL-2.0
/* place FILE START COUNT: give a new file exactly those blocks of a kinfs volume. Needs root. */

#include <err.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "kinfs.h"

int main(int argc, char **argv)
{
	struct kinfs_alloc_rule rule = { 0 };
	struct statvfs volume;
	int fd, error;

	if (argc != 4)
		errx(2, "usage: place FILE START COUNT");
	rule.start = strtoull(argv[2], NULL, 0);
	rule.len = strtoull(argv[3], NULL, 0);

	fd = open(argv[1], O_WRONLY | O_CREAT | O_EXCL, 0644);
	if (fd < 0 || fstatvfs(fd, &volume))
		err(1, "%s", argv[1]);

	/* Steer other files away until fd closes. A preference overrides an advisory rule. */
	rule.alloc_flag = KINFS_RULE_ADVISORY;
	if (ioctl(fd, KINFS_IOC_HOLD_GLOBAL_ALLOC_RULE, &rule))
		err(1, "cannot restrict the range");

	rule.alloc_flag = KINFS_RULE_MANDATORY;
	if (ioctl(fd, KINFS_IOC_ADD_INODE_ALLOC_RULE, &rule))
		err(1, "cannot prefer the range");
	error = posix_fallocate(fd, 0, rule.len * volume.f_bsize);
	if (error)
		errx(1, "cannot have those blocks (error %d)", error);

	printf("%s has blocks %llu to %llu\n", argv[1], rule.start, rule.start + rule.len - 1);
	return close(fd) != 0;
}
