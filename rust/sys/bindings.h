/* SPDX-License-Identifier: GPL-2.0 */
/* The kernel headers that Rust sees, filtered by bindgen_parameters. */

#include <linux/blkdev.h>
#include <linux/buffer_head.h>
#include <linux/crc32.h>
#include <linux/cred.h>
#include <linux/exportfs.h>
#include <linux/falloc.h>
#include <linux/fiemap.h>
#include <linux/file.h>
#include <linux/fileattr.h>
#include <linux/filelock.h>
#include <linux/folio_batch.h>
#include <linux/fs.h>
#include <linux/fs_context.h>
#include <linux/fs_parser.h>
#include <linux/fscrypt.h>
#include <linux/fsverity.h>
#include <linux/iomap.h>
#include <linux/jbd2.h>
#include <linux/module.h>
#include <linux/mount.h>
#include <linux/posix_acl.h>
#include <linux/quotaops.h>
#include <linux/random.h>
#include <linux/security.h>
#include <linux/sort.h>
#include <linux/statfs.h>
#include <linux/unicode.h>
#include <linux/writeback.h>
#include <linux/xattr.h>

/* Macros that bindgen cannot evaluate. Rust sees them without the prefix. */
#define CONSTANT(type, name) const type RUST_CONST_HELPER_##name = name
CONSTANT(gfp_t, GFP_KERNEL);
CONSTANT(gfp_t, GFP_NOFS);
CONSTANT(gfp_t, __GFP_DIRECT_RECLAIM);
CONSTANT(gfp_t, __GFP_KSWAPD_RECLAIM);
CONSTANT(gfp_t, __GFP_MOVABLE);
CONSTANT(gfp_t, __GFP_NOFAIL);
CONSTANT(gfp_t, __GFP_NORETRY);
CONSTANT(gfp_t, __GFP_NOWARN);
CONSTANT(blk_opf_t, REQ_META);
CONSTANT(blk_opf_t, REQ_PRIO);
CONSTANT(blk_opf_t, REQ_RAHEAD);
CONSTANT(blk_opf_t, REQ_SYNC);
CONSTANT(blk_opf_t, REQ_PREFLUSH);
CONSTANT(blk_opf_t, REQ_FUA);
CONSTANT(fmode_t, FMODE_READ);
CONSTANT(fmode_t, FMODE_WRITE);
CONSTANT(fmode_t, FMODE_32BITHASH);
CONSTANT(fmode_t, FMODE_64BITHASH);
CONSTANT(fmode_t, FMODE_NOWAIT);
CONSTANT(fmode_t, FMODE_CAN_ODIRECT);
CONSTANT(fop_flags_t, FOP_BUFFER_RASYNC);
CONSTANT(fop_flags_t, FOP_DIO_PARALLEL_WRITE);
CONSTANT(fop_flags_t, FOP_DONTCACHE);
CONSTANT(int, IOCB_NOWAIT);
CONSTANT(int, IOCB_APPEND);
CONSTANT(unsigned long, SB_RDONLY);
CONSTANT(unsigned long, SB_SYNCHRONOUS);
CONSTANT(unsigned long, SB_DIRSYNC);
CONSTANT(unsigned long, SB_SILENT);
CONSTANT(unsigned long, SB_POSIXACL);
CONSTANT(unsigned long, SB_NOSEC);
CONSTANT(unsigned long, SB_ACTIVE);
CONSTANT(unsigned int, DQUOT_USAGE_ENABLED);
CONSTANT(unsigned int, DQUOT_LIMITS_ENABLED);
CONSTANT(unsigned int, DQUOT_QUOTA_SYS_FILE);
CONSTANT(unsigned int, DQUOT_NOLIST_DIRTY);
CONSTANT(slab_flags_t, SLAB_RECLAIM_ACCOUNT);
CONSTANT(slab_flags_t, SLAB_ACCOUNT);
CONSTANT(unsigned int, FS_IOC_SET_ENCRYPTION_POLICY);
CONSTANT(unsigned int, FS_IOC_GET_ENCRYPTION_POLICY);
CONSTANT(unsigned int, FS_IOC_GET_ENCRYPTION_POLICY_EX);
CONSTANT(unsigned int, FS_IOC_GET_ENCRYPTION_NONCE);
CONSTANT(unsigned int, FS_IOC_ADD_ENCRYPTION_KEY);
CONSTANT(unsigned int, FS_IOC_REMOVE_ENCRYPTION_KEY);
CONSTANT(unsigned int, FS_IOC_REMOVE_ENCRYPTION_KEY_ALL_USERS);
CONSTANT(unsigned int, FS_IOC_GET_ENCRYPTION_KEY_STATUS);
CONSTANT(unsigned int, FS_IOC_ENABLE_VERITY);
CONSTANT(unsigned int, FS_IOC_MEASURE_VERITY);
CONSTANT(unsigned int, FS_IOC_READ_VERITY_METADATA);
const unsigned int RUST_CONST_HELPER_JIFFIES_PER_SECOND = HZ;
