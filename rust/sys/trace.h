/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The tracepoints, which only C can define. Documentation/operations.md describes them for users.
 *
 * The fields are plain numbers, since the module has no BTF from which a tracer could learn a type.
 */

#undef TRACE_SYSTEM
#define TRACE_SYSTEM kinfs

#if !defined(_KINFS_TRACE_H) || defined(TRACE_HEADER_MULTI_READ)
#define _KINFS_TRACE_H

#include <linux/fs.h>
#include <linux/iomap.h>
#include <linux/tracepoint.h>
#include <linux/writeback.h>

#define KINFS_DEV MAJOR(__entry->dev), MINOR(__entry->dev)

TRACE_EVENT(kinfs_allocate_blocks,
	TP_PROTO(dev_t dev, u64 ino, u64 block, u64 len, u64 goal, u64 needed, bool metadata),
	TP_ARGS(dev, ino, block, len, goal, needed, metadata),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__field(u64, block)
		__field(u64, len)
		__field(u64, goal)
		__field(u64, needed)
		__field(int, metadata)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->ino = ino;
		__entry->block = block;
		__entry->len = len;
		__entry->goal = goal;
		__entry->needed = needed;
		__entry->metadata = metadata;
	),
	TP_printk("dev %d,%d ino %llu block %llu len %llu goal %llu needed %llu metadata %d",
		  KINFS_DEV, __entry->ino, __entry->block, __entry->len, __entry->goal,
		  __entry->needed, __entry->metadata)
);

TRACE_EVENT(kinfs_free_blocks,
	TP_PROTO(dev_t dev, u64 ino, u64 block, u64 len, bool metadata),
	TP_ARGS(dev, ino, block, len, metadata),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__field(u64, block)
		__field(u64, len)
		__field(int, metadata)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->ino = ino;
		__entry->block = block;
		__entry->len = len;
		__entry->metadata = metadata;
	),
	TP_printk("dev %d,%d ino %llu block %llu len %llu metadata %d",
		  KINFS_DEV, __entry->ino, __entry->block, __entry->len, __entry->metadata)
);

TRACE_EVENT(kinfs_allocate_inode,
	TP_PROTO(dev_t dev, u64 ino, u64 dir, bool is_dir),
	TP_ARGS(dev, ino, dir, is_dir),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__field(u64, dir)
		__field(int, is_dir)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->ino = ino;
		__entry->dir = dir;
		__entry->is_dir = is_dir;
	),
	TP_printk("dev %d,%d ino %llu dir %llu is_dir %d",
		  KINFS_DEV, __entry->ino, __entry->dir, __entry->is_dir)
);

TRACE_EVENT(kinfs_free_inode,
	TP_PROTO(dev_t dev, u64 ino, bool is_dir),
	TP_ARGS(dev, ino, is_dir),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__field(int, is_dir)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->ino = ino;
		__entry->is_dir = is_dir;
	),
	TP_printk("dev %d,%d ino %llu is_dir %d", KINFS_DEV, __entry->ino, __entry->is_dir)
);

TRACE_EVENT(kinfs_readahead,
	TP_PROTO(dev_t dev, u64 block, u64 len, s64 started, bool metadata),
	TP_ARGS(dev, block, len, started, metadata),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, block)
		__field(u64, len)
		__field(s64, started)
		__field(int, metadata)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->block = block;
		__entry->len = len;
		__entry->started = started;
		__entry->metadata = metadata;
	),
	TP_printk("dev %d,%d block %llu len %llu started %lld metadata %d",
		  KINFS_DEV, __entry->block, __entry->len, __entry->started, __entry->metadata)
);

TRACE_EVENT(kinfs_writepages,
	TP_PROTO(struct inode *inode, struct writeback_control *wbc),
	TP_ARGS(inode, wbc),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__field(s64, nr_to_write)
		__field(int, sync_mode)
		__field(int, for_background)
		__field(int, for_kupdate)
	),
	TP_fast_assign(
		__entry->dev = inode->i_sb->s_dev;
		__entry->ino = inode->i_ino;
		__entry->nr_to_write = wbc->nr_to_write;
		__entry->sync_mode = wbc->sync_mode;
		__entry->for_background = wbc->for_background;
		__entry->for_kupdate = wbc->for_kupdate;
	),
	TP_printk("dev %d,%d ino %llu nr_to_write %lld sync_mode %d for_background %d for_kupdate %d",
		  KINFS_DEV, __entry->ino, __entry->nr_to_write, __entry->sync_mode,
		  __entry->for_background, __entry->for_kupdate)
);

TRACE_EVENT(kinfs_writeback_submit,
	TP_PROTO(struct iomap_ioend *ioend),
	TP_ARGS(ioend),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__field(u64, pos)
		__field(u64, bytes)
		__field(u64, block)
		__field(int, unwritten)
	),
	TP_fast_assign(
		__entry->dev = ioend->io_inode->i_sb->s_dev;
		__entry->ino = ioend->io_inode->i_ino;
		__entry->pos = ioend->io_offset;
		__entry->bytes = ioend->io_size;
		__entry->block = ioend->io_sector >> (ioend->io_inode->i_blkbits - SECTOR_SHIFT);
		__entry->unwritten = !!(ioend->io_flags & IOMAP_IOEND_UNWRITTEN);
	),
	TP_printk("dev %d,%d ino %llu pos %llu bytes %llu block %llu unwritten %d",
		  KINFS_DEV, __entry->ino, __entry->pos, __entry->bytes, __entry->block,
		  __entry->unwritten)
);

TRACE_EVENT(kinfs_sync_file_enter,
	TP_PROTO(struct inode *inode, int datasync),
	TP_ARGS(inode, datasync),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__field(int, datasync)
	),
	TP_fast_assign(
		__entry->dev = inode->i_sb->s_dev;
		__entry->ino = inode->i_ino;
		__entry->datasync = datasync;
	),
	TP_printk("dev %d,%d ino %llu datasync %d", KINFS_DEV, __entry->ino, __entry->datasync)
);

DECLARE_EVENT_CLASS(kinfs_result,
	TP_PROTO(struct inode *inode, int ret),
	TP_ARGS(inode, ret),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u64, ino)
		__field(int, ret)
	),
	TP_fast_assign(
		__entry->dev = inode->i_sb->s_dev;
		__entry->ino = inode->i_ino;
		__entry->ret = ret;
	),
	TP_printk("dev %d,%d ino %llu ret %d", KINFS_DEV, __entry->ino, __entry->ret)
);

DEFINE_EVENT(kinfs_result, kinfs_writepages_result,
	TP_PROTO(struct inode *inode, int ret),
	TP_ARGS(inode, ret)
);

DEFINE_EVENT(kinfs_result, kinfs_sync_file_exit,
	TP_PROTO(struct inode *inode, int ret),
	TP_ARGS(inode, ret)
);

#endif /* _KINFS_TRACE_H */

#undef TRACE_INCLUDE_PATH
#define TRACE_INCLUDE_PATH .
#undef TRACE_INCLUDE_FILE
#define TRACE_INCLUDE_FILE trace
#include <trace/define_trace.h>
