// SPDX-License-Identifier: GPL-2.0
/*
 * Runs scripts of file operations, one process for each, and prints the seconds that
 * they took. An interpreter's own time would hide the filesystem's.
 *
 * A script's line is "VERB NUMBER PATH". The verbs are in step().
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <err.h>
#include <fcntl.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define BLOCK 4096

static char source[1 << 20], sink[1 << 17];

static long must(long result, const char *path)
{
	if (result < 0)
		err(1, "%s", path);
	return result;
}

static void write_file(const char *path, size_t size, bool durable)
{
	int fd = must(open(path, O_WRONLY | O_CREAT | O_TRUNC, 0644), path);

	while (size)
		size -= must(write(fd, source, size < sizeof(source) ? size : sizeof(source)), path);
	if (durable)
		must(fsync(fd), path);
	must(close(fd), path);
}

/* As editors and package managers do it, without fsync. */
static void replace_file(const char *path, size_t size)
{
	char new[PATH_MAX];

	snprintf(new, sizeof(new), "%s.new", path);
	write_file(new, size, false);
	must(rename(new, path), path);
}

static void deliver(const char *maildir, size_t size)
{
	static unsigned int serial;
	char from[PATH_MAX], to[PATH_MAX];
	int fd;

	serial++;
	snprintf(from, sizeof(from), "%s/tmp/%u", maildir, serial);
	snprintf(to, sizeof(to), "%s/new/%u", maildir, serial);
	write_file(from, size, true);
	must(rename(from, to), to);
	*strrchr(to, '/') = 0;
	fd = must(open(to, O_RDONLY), to);
	must(fsync(fd), to);
	close(fd);
}

static void read_file(const char *path)
{
	int fd = must(open(path, O_RDONLY), path);

	while (must(read(fd, sink, sizeof(sink)), path))
		;
	close(fd);
}

/* A hole follows each block, so that no two blocks can share an extent. */
static void write_comb(const char *path, long blocks)
{
	int fd = must(open(path, O_WRONLY | O_CREAT, 0644), path);

	for (long n = 0; n < blocks; n++)
		if (must(pwrite(fd, source, BLOCK, 2 * n * BLOCK), path) != BLOCK)
			errx(1, "%s: short write", path);
	must(close(fd), path);
}

/* The file stays open, and without the page cache's readahead each call is one request. */
static void read_comb(const char *path, long tooth)
{
	static int fd = -1;

	if (fd < 0) {
		fd = must(open(path, O_RDONLY), path);
		posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
	}
	if (must(pread(fd, sink, BLOCK, 2 * tooth * BLOCK), path) != BLOCK ||
	    memcmp(sink, source, BLOCK))
		errx(1, "%s: wrong contents in block %ld", path, 2 * tooth);
}

/* Unlike find, this does not sort a directory's entries by inode first. */
static void stat_unsorted(int parent, const char *name)
{
	int fd = must(openat(parent, name, O_RDONLY | O_DIRECTORY), name);
	DIR *dir = fdopendir(fd);
	struct dirent *entry;
	struct stat status;

	if (!dir)
		err(1, "%s", name);
	while ((entry = readdir(dir))) {
		if (!strcmp(entry->d_name, ".") || !strcmp(entry->d_name, ".."))
			continue;
		must(fstatat(fd, entry->d_name, &status, AT_SYMLINK_NOFOLLOW), entry->d_name);
		if (S_ISDIR(status.st_mode))
			stat_unsorted(fd, entry->d_name);
	}
	closedir(dir);
}

static void sync_volume(const char *path)
{
	int fd = must(open(path, O_RDONLY), path);

	must(syncfs(fd), path);
	close(fd);
}

static void step(char verb, long number, const char *path)
{
	struct stat status;

	switch (verb) {
	case 'd': must(mkdir(path, 0755), path); break;
	case 'D': must(rmdir(path), path); break;
	case 'w': write_file(path, number, false); break;
	case 'f': write_file(path, number, true); break;
	case 'R': replace_file(path, number); break;
	case 'm': deliver(path, number); break;
	case 'r': read_file(path); break;
	case 'u': must(unlink(path), path); break;
	case 's': must(lstat(path, &status), path); break;
	case 'S': stat_unsorted(AT_FDCWD, path); break;
	case 'c': write_comb(path, number); break;
	case 'C': read_comb(path, number); break;
	case 'y': sync_volume(path); break;
	default: errx(1, "unknown verb: %c", verb);
	}
}

static void replay(const char *name)
{
	FILE *script = fopen(name, "r");
	char line[4200], *rest;

	if (!script)
		err(1, "%s", name);
	while (fgets(line, sizeof(line), script)) {
		long number = strtol(line + 1, &rest, 10);

		rest[strcspn(rest, "\n")] = 0;
		step(line[0], number, rest + 1);
	}
}

static double now(void)
{
	struct timespec time;

	clock_gettime(CLOCK_MONOTONIC, &time);
	return time.tv_sec + time.tv_nsec / 1e9;
}

int main(int argc, char **argv)
{
	double start;
	int status;

	memset(source, 0x5a, sizeof(source));
	start = now();
	for (int n = 1; n < argc; n++) {
		if (!must(fork(), "fork")) {
			replay(argv[n]);
			return 0;
		}
	}
	while (wait(&status) > 0)
		if (status)
			errx(1, "a job failed with wait status %#x", status);
	printf("%f\n", now() - start);
	return 0;
}
