// SPDX-License-Identifier: GPL-2.0
/* Inline functions and macros made callable: Rust sees rust_helper_foo() as foo(). */

#include <linux/bio.h>
#include <linux/blk-crypto.h>
#include <linux/blkdev.h>
#include <linux/buffer_head.h>
#include <linux/cgroup.h>
#include <linux/compat.h>
#include <linux/cred.h>
#include <linux/fs.h>
#include <linux/fscrypt.h>
#include <linux/fserror.h>
#include <linux/fsverity.h>
#include <linux/highmem.h>
#include <linux/jbd2.h>
#include <linux/module.h>
#include <linux/mount.h>
#include <linux/part_stat.h>
#include <linux/posix_acl.h>
#include <linux/quotaops.h>
#include <linux/ratelimit.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/uio.h>
#include <linux/utsname.h>
#include <linux/writeback.h>

#include "trace.h"

/* Locks and the current task */
bool rust_helper_module_is_live(struct module *module) { return module_is_live(module); }
void rust_helper_rwsem_init(struct rw_semaphore *sem) { init_rwsem(sem); }
void rust_helper_updates_lock_init(struct rw_semaphore *sem) { init_rwsem(sem); }
void rust_helper_rwsem_write_nested(struct rw_semaphore *sem, int level) { down_write_nested(sem, level); }
void rust_helper_contents_lock_init(struct rw_semaphore *sem) { init_rwsem(sem); }
void rust_helper_lock_for_writing(rwlock_t *lock) { write_lock(lock); }
void rust_helper_unlock_for_writing(rwlock_t *lock) { write_unlock(lock); }
void rust_helper_lock_mutex(struct mutex *mutex) { mutex_lock(mutex); }
void rust_helper_unlock_mutex(struct mutex *mutex) { mutex_unlock(mutex); }
void rust_helper_wait_for_zero(atomic_t *count) { wait_var_event(count, !atomic_read(count)); }
void rust_helper_wait_for_count(atomic_t *count, int least) { wait_var_event(count, atomic_read_acquire(count) - least >= 0); }
unsigned int rust_helper_memalloc_nofs_save(void) { return memalloc_nofs_save(); }
void rust_helper_memalloc_nofs_restore(unsigned int flags) { memalloc_nofs_restore(flags); }
void rust_helper_memalloc_retry_wait(gfp_t gfp) { memalloc_retry_wait(gfp); }
void rust_helper_cond_resched(void) { cond_resched(); }
unsigned long rust_helper_sleep_interruptible(unsigned int seconds) { return schedule_timeout_interruptible(secs_to_jiffies(seconds)); }
bool rust_helper_fatal_signal_pending(void) { return fatal_signal_pending(current); }
bool rust_helper_inode_is_open_for_write(const struct inode *inode) { return inode_is_open_for_write(inode); }
bool rust_helper_in_compat_syscall(void) { return in_compat_syscall(); }
bool rust_helper_has_fsuid(uid_t uid) { return uid_eq(current_fsuid(), KUIDT_INIT(uid)); }
bool rust_helper_in_transaction(void) { return current->journal_info; }
void *rust_helper_current_transaction(void) { return current->journal_info; }
void rust_helper_set_transaction(void *transaction) { current->journal_info = transaction; }
void rust_helper_work_init(struct work_struct *work, work_func_t run) { INIT_WORK(work, run); }
bool rust_helper_queue_work(struct workqueue_struct *queue, struct work_struct *work) { return queue_work(queue, work); }
void rust_helper_delayed_work_init(struct delayed_work *work, work_func_t run) { INIT_DELAYED_WORK(work, run); }
bool rust_helper_queue_delayed_work(struct workqueue_struct *queue, struct delayed_work *work, unsigned long delay) { return queue_delayed_work(queue, work, delay); }
bool rust_helper_mod_delayed_work(struct workqueue_struct *queue, struct delayed_work *work, unsigned long delay) { return mod_delayed_work(queue, work, delay); }
bool rust_helper_queue_long_work(struct delayed_work *work, unsigned long delay) { return queue_delayed_work(system_dfl_long_wq, work, delay); }
struct workqueue_struct *rust_helper_reclaim_workqueue(const char *name) { return alloc_workqueue("%s", WQ_MEM_RECLAIM | WQ_PERCPU, 0, name); }
void rust_helper_ratelimit_state_init(struct ratelimit_state *state, int interval, int burst) { ratelimit_state_init(state, interval, burst); }
void *rust_helper_current_io_cgroup(void) { guard(rcu)(); return task_css(current, io_cgrp_id); }

/* Memory */
void rust_helper_full_barrier(void) { smp_mb(); }
struct kmem_cache *rust_helper_slab_create(const char *name, unsigned int size, unsigned int align, slab_flags_t flags, void (*init)(void *)) { return kmem_cache_create(name, size, align, flags, init); }
void *rust_helper_inode_slab_alloc(struct super_block *sb, struct kmem_cache *cache) { return alloc_inode_sb(sb, cache, GFP_KERNEL); }
struct folio *rust_helper_folio_alloc_page(gfp_t gfp) { return filemap_alloc_folio(gfp, 0, NULL); }
struct folio *rust_helper_filemap_get_folio(struct address_space *mapping, pgoff_t index) { return filemap_get_folio(mapping, index); }
struct folio *rust_helper_filemap_lock_folio(struct address_space *mapping, pgoff_t index) { return filemap_lock_folio(mapping, index); }
struct page *rust_helper_alloc_pages(gfp_t gfp, unsigned int order) { return alloc_pages(gfp, order); }
struct folio *rust_helper_nth_folio(struct page *first, size_t n) { return page_folio(first + n); }
void **rust_helper_folio_private(struct folio *folio) { return &folio->private; }
bool rust_helper_folio_test_checked(struct folio *folio) { return folio_test_checked(folio); }
void rust_helper_folio_set_checked(struct folio *folio) { folio_set_checked(folio); }
bool rust_helper_folio_trylock(struct folio *folio) { return folio_trylock(folio); }
void rust_helper_folio_put(struct folio *folio) { folio_put(folio); }
void rust_helper_folio_wait_locked(struct folio *folio) { folio_wait_locked(folio); }
bool rust_helper_folio_test_uptodate(struct folio *folio) { return folio_test_uptodate(folio); }
size_t rust_helper_folio_offset(struct folio *folio, loff_t pos) { return offset_in_folio(folio, pos); }
loff_t rust_helper_folio_next_pos(struct folio *folio) { return folio_next_pos(folio); }
loff_t rust_helper_folio_pos(struct folio *folio) { return folio_pos(folio); }
void rust_helper_memcpy_folio(struct folio *to, size_t at, struct folio *from, size_t start, size_t len) { memcpy_folio(to, at, from, start, len); }
void rust_helper_memcpy_from_folio(void *to, struct folio *from, size_t start, size_t len) { memcpy_from_folio(to, from, start, len); }
void rust_helper_memcpy_to_folio(struct folio *to, size_t at, const void *from, size_t len) { memcpy_to_folio(to, at, from, len); }
void rust_helper_folio_zero_range(struct folio *folio, size_t start, size_t len) { folio_zero_range(folio, start, len); }
void rust_helper_mapping_set_folio_min_order(struct address_space *mapping, unsigned int order) { mapping_set_folio_min_order(mapping, order); }

/* Devices and buffers */
loff_t rust_helper_bdev_nr_bytes(struct block_device *bdev) { return bdev_nr_bytes(bdev); }
bool rust_helper_bdev_rotates(struct block_device *bdev) { return blk_queue_rot(bdev_get_queue(bdev)); }
#ifdef CONFIG_BLK_DEV_THROTTLING
bool rust_helper_bdev_is_throttled(struct block_device *bdev) { return READ_ONCE(bdev_get_queue(bdev)->td); }
#else
bool rust_helper_bdev_is_throttled(struct block_device *bdev) { return false; }
#endif
bool rust_helper_bdev_read_only(struct block_device *bdev) { return bdev_read_only(bdev); }
unsigned int rust_helper_bdev_logical_block_size(struct block_device *bdev) { return bdev_logical_block_size(bdev); }
int rust_helper_bdev_dma_alignment(struct block_device *bdev) { return bdev_dma_alignment(bdev); }
unsigned int rust_helper_bdev_max_discard_sectors(struct block_device *bdev) { return bdev_max_discard_sectors(bdev); }
unsigned int rust_helper_bdev_discard_granularity(struct block_device *bdev) { return bdev_discard_granularity(bdev); }
u32 rust_helper_bdev_user_number(struct block_device *bdev) { return new_encode_dev(bdev->bd_dev); }
struct bio *rust_helper_bio_alloc(struct block_device *bdev, unsigned short vecs, blk_opf_t flags, gfp_t gfp) { return bio_alloc(bdev, vecs, flags, gfp); }
void rust_helper_bio_clear_flag(struct bio *bio, unsigned int bit) { bio_clear_flag(bio, bit); }
void rust_helper_get_bh(struct buffer_head *bh) { get_bh(bh); }
void rust_helper_put_bh(struct buffer_head *bh) { put_bh(bh); }
void rust_helper_lock_buffer(struct buffer_head *bh) { lock_buffer(bh); }
int rust_helper_trylock_buffer(struct buffer_head *bh) { return trylock_buffer(bh); }
void rust_helper_wait_on_buffer(struct buffer_head *bh) { wait_on_buffer(bh); }
unsigned long rust_helper_bh_offset(const struct buffer_head *bh) { return bh_offset(bh); }
int rust_helper_jbd2_handle_buffer_credits(handle_t *handle) { return jbd2_handle_buffer_credits(handle); }
int rust_helper_is_journal_aborted(journal_t *journal) { return is_journal_aborted(journal); }

/* Monitoring */
void rust_helper_current_comm(char *to, size_t len) { strscpy_pad(to, current->comm, len); }
void rust_helper_node_name(char *to, size_t len) { strscpy_pad(to, init_utsname()->nodename, len); }
bool rust_helper_system_is_going_down(void) { return system_state >= SYSTEM_HALT && system_state <= SYSTEM_RESTART; }
void rust_helper_report_metadata_error(struct super_block *sb, struct inode *inode, int error) { fserror_report(sb, inode, FSERR_METADATA, 0, 0, error, GFP_ATOMIC); }
u64 rust_helper_bdev_sectors_written(struct block_device *bdev) { return part_stat_read(bdev, sectors[STAT_WRITE]); }
char *rust_helper_mount_point(struct file *file, char *buf, int len) { return d_path(&(struct path){ .mnt = file->f_path.mnt, .dentry = file->f_path.mnt->mnt_root }, buf, len); }
void rust_helper_super_set_sysfs_name_id(struct super_block *sb) { super_set_sysfs_name_id(sb); }
void rust_helper_attribute_init(struct kobj_attribute *file, const char *name, umode_t mode, ssize_t (*show)(struct kobject *, struct kobj_attribute *, char *), ssize_t (*store)(struct kobject *, struct kobj_attribute *, const char *, size_t)) { *file = (struct kobj_attribute){ .attr = { .name = name, .mode = mode }, .show = show, .store = store }; sysfs_attr_init(&file->attr); }

/* Tracepoints */
void rust_helper_trace_allocate_blocks(struct block_device *bdev, u64 ino, u64 block, u64 len, u64 goal, u64 needed, bool metadata) { trace_kinfs_allocate_blocks(bdev->bd_dev, ino, block, len, goal, needed, metadata); }
void rust_helper_trace_free_blocks(struct block_device *bdev, u64 ino, u64 block, u64 len, bool metadata) { trace_kinfs_free_blocks(bdev->bd_dev, ino, block, len, metadata); }
void rust_helper_trace_allocate_inode(struct block_device *bdev, u64 ino, u64 dir, bool is_dir) { trace_kinfs_allocate_inode(bdev->bd_dev, ino, dir, is_dir); }
void rust_helper_trace_free_inode(struct block_device *bdev, u64 ino, bool is_dir) { trace_kinfs_free_inode(bdev->bd_dev, ino, is_dir); }
void rust_helper_trace_readahead(struct block_device *bdev, u64 block, u64 len, s64 started, bool metadata) { trace_kinfs_readahead(bdev->bd_dev, block, len, started, metadata); }
void rust_helper_trace_writepages(struct address_space *mapping, struct writeback_control *wbc) { trace_kinfs_writepages(mapping->host, wbc); }
void rust_helper_trace_writepages_result(struct address_space *mapping, int ret) { trace_kinfs_writepages_result(mapping->host, ret); }
void rust_helper_trace_writeback_submit(struct iomap_ioend *ioend) { trace_kinfs_writeback_submit(ioend); }
void rust_helper_trace_sync_file_enter(struct file *file, int datasync) { trace_kinfs_sync_file_enter(file_inode(file), datasync); }
void rust_helper_trace_sync_file_exit(struct file *file, int ret) { trace_kinfs_sync_file_exit(file_inode(file), ret); }

/* Access control lists */
unsigned int rust_helper_posix_acl_count(const struct posix_acl *acl) { return acl->a_count; }
void rust_helper_posix_acl_release(struct posix_acl *acl) { posix_acl_release(acl); }
void rust_helper_cache_no_acl(struct inode *inode) { cache_no_acl(inode); }

/* Quotas */
#ifdef CONFIG_QUOTA
struct dquot *rust_helper_dquot_get(struct super_block *sb, int type, u32 id) { return dqget(sb, make_kqid(&init_user_ns, type, id)); }
int rust_helper_dquot_read(struct super_block *sb, int type, u32 id, struct qc_dqblk *out) { return dquot_get_dqblk(sb, make_kqid(&init_user_ns, type, id), out); }
bool rust_helper_dquot_deactivate(struct dquot *dquot) { if (!dquot_is_busy(dquot)) clear_bit(DQ_ACTIVE_B, &dquot->dq_flags); return !test_bit(DQ_ACTIVE_B, &dquot->dq_flags); }
int rust_helper_dquot_alloc_inode_nofail(struct inode *inode) { scoped_with_kernel_creds() return dquot_alloc_inode(inode); }
int rust_helper_dquot_suspend(struct super_block *sb, int type) { return dquot_suspend(sb, type); }
bool rust_helper_sb_has_quota_active(struct super_block *sb, int type) { return sb_has_quota_active(sb, type); }
bool rust_helper_sb_has_quota_limits_enabled(struct super_block *sb, int type) { return sb_has_quota_limits_enabled(sb, type); }
#endif

/* Inodes and files */
bool rust_helper_inode_is_new(struct inode *inode) { return inode_state_read_once(inode) & I_NEW; }
bool rust_helper_inode_is_ready(struct inode *inode) { bool is_new = inode_state_read_once(inode) & I_NEW; smp_rmb(); return !is_new && !is_bad_inode(inode); }
void rust_helper_attach_writeback(struct writeback_control *control, struct inode *inode) { wbc_attach_fdatawrite_inode(control, inode); }
void rust_helper_detach_writeback(struct writeback_control *control) { wbc_detach_inode(control); }
bool rust_helper_mapping_is_dirty(struct address_space *mapping) { return mapping_tagged(mapping, PAGECACHE_TAG_DIRTY); }
bool rust_helper_mapping_is_busy(struct address_space *mapping) { return READ_ONCE(mapping->i_pages.xa_flags) & (XA_FLAGS_MARK(PAGECACHE_TAG_DIRTY) | XA_FLAGS_MARK(PAGECACHE_TAG_WRITEBACK)); }
loff_t rust_helper_i_size_read(const struct inode *inode) { return i_size_read(inode); }
void rust_helper_i_size_write(struct inode *inode, loff_t size) { i_size_write(inode, size); }
uid_t rust_helper_i_uid_read(const struct inode *inode) { return i_uid_read(inode); }
gid_t rust_helper_i_gid_read(const struct inode *inode) { return i_gid_read(inode); }
uid_t rust_helper_new_uid(struct mnt_idmap *idmap, const struct iattr *attr, const struct inode *inode) { return attr->ia_valid & ATTR_UID ? from_kuid(i_user_ns(inode), from_vfsuid(idmap, i_user_ns(inode), attr->ia_vfsuid)) : i_uid_read(inode); }
gid_t rust_helper_new_gid(struct mnt_idmap *idmap, const struct iattr *attr, const struct inode *inode) { return attr->ia_valid & ATTR_GID ? from_kgid(i_user_ns(inode), from_vfsgid(idmap, i_user_ns(inode), attr->ia_vfsgid)) : i_gid_read(inode); }
void rust_helper_i_uid_write(struct inode *inode, uid_t uid) { i_uid_write(inode, uid); }
void rust_helper_i_gid_write(struct inode *inode, gid_t gid) { i_gid_write(inode, gid); }
struct timespec64 rust_helper_inode_get_ctime(const struct inode *inode) { return inode_get_ctime(inode); }
void rust_helper_inode_set_cached_link(struct inode *inode, char *link, int len) { inode_set_cached_link(inode, link, len); }
void rust_helper_sb_start_intwrite(struct super_block *sb) { sb_start_intwrite(sb); }
bool rust_helper_sb_start_intwrite_trylock(struct super_block *sb) { return sb_start_intwrite_trylock(sb); }
void rust_helper_sb_end_intwrite(struct super_block *sb) { sb_end_intwrite(sb); }
void rust_helper_sb_start_pagefault(struct super_block *sb) { sb_start_pagefault(sb); }
void rust_helper_sb_end_pagefault(struct super_block *sb) { sb_end_pagefault(sb); }
void rust_helper_super_set_uuid(struct super_block *sb, const u8 *uuid, unsigned int len) { super_set_uuid(sb, uuid, len); }
bool rust_helper_owns_file(struct file *file) { return inode_owner_or_capable(file_mnt_idmap(file), file_inode(file)); }
struct file *rust_helper_hold_file(struct file *file) { return get_file(file); }
void rust_helper_file_accessed(struct file *file) { file_accessed(file); }
ssize_t rust_helper_generic_write_sync(struct kiocb *iocb, ssize_t count) { return generic_write_sync(iocb, count); }
size_t rust_helper_iov_iter_count(const struct iov_iter *iter) { return iov_iter_count(iter); }
size_t rust_helper_copy_from_iter(void *to, size_t len, struct iov_iter *iter) { return copy_from_iter(to, len, iter); }
int rust_helper_finish_open_simple(struct file *file, int error) { return finish_open_simple(file, error); }
const struct qstr *rust_helper_dentry_name(struct dentry *dentry) { return &dentry->d_name; }
struct dentry *rust_helper_file_own_dentry(struct file *file) { return file->f_path.dentry; }
struct file *rust_helper_faulting_file(struct vm_fault *fault) { return fault->vma->vm_file; }
pgoff_t rust_helper_faulting_index(struct vm_fault *fault) { return fault->pgoff; }
struct folio *rust_helper_faulting_folio(struct vm_fault *fault) { return page_folio(fault->page); }

/* Encryption and verity. A kernel without them has inline stand-ins for these. */
int rust_helper_fscrypt_file_open(struct inode *inode, struct file *file) { return fscrypt_file_open(inode, file); }
bool rust_helper_fscrypt_has_encryption_key(struct inode *inode) { return fscrypt_has_encryption_key(inode); }
bool rust_helper_fscrypt_has_permitted_context(struct inode *dir, struct inode *inode) { return fscrypt_has_permitted_context(dir, inode); }
int rust_helper_fscrypt_prepare_new_inode(struct inode *dir, struct inode *inode, bool *encrypt) { return fscrypt_prepare_new_inode(dir, inode, encrypt); }
int rust_helper_fscrypt_set_context(struct inode *inode, void *data) { return fscrypt_set_context(inode, data); }
int rust_helper_fscrypt_drop_inode(struct inode *inode) { return fscrypt_drop_inode(inode); }
void rust_helper_fscrypt_put_encryption_info(struct inode *inode) { fscrypt_put_encryption_info(inode); }
void rust_helper_fscrypt_free_inode(struct inode *inode) { fscrypt_free_inode(inode); }
void rust_helper_fscrypt_prepare_dentry(struct dentry *dentry, bool is_nokey) { fscrypt_prepare_dentry(dentry, is_nokey); }
int rust_helper_fscrypt_prepare_lookup_partial(struct inode *dir, struct dentry *dentry) { return fscrypt_prepare_lookup_partial(dir, dentry); }
bool rust_helper_fscrypt_is_nokey_name(struct dentry *dentry) { return fscrypt_is_nokey_name(dentry); }
int rust_helper_fscrypt_prepare_link(struct dentry *old, struct inode *dir, struct dentry *new) { return fscrypt_prepare_link(old, dir, new); }
int rust_helper_fscrypt_prepare_rename(struct inode *old_dir, struct dentry *old, struct inode *new_dir, struct dentry *new, unsigned int flags) { return fscrypt_prepare_rename(old_dir, old, new_dir, new, flags); }
int rust_helper_fscrypt_prepare_setattr(struct dentry *dentry, struct iattr *attr) { return fscrypt_prepare_setattr(dentry, attr); }
int rust_helper_fscrypt_prepare_readdir(struct inode *dir) { return fscrypt_prepare_readdir(dir); }
int rust_helper_fscrypt_setup_filename(struct inode *dir, const struct qstr *name, int lookup, struct fscrypt_name *out) { return fscrypt_setup_filename(dir, name, lookup, out); }
void rust_helper_fscrypt_free_filename(struct fscrypt_name *name) { fscrypt_free_filename(name); }
bool rust_helper_fscrypt_match_name(const struct fscrypt_name *name, const u8 *stored, u32 len) { return fscrypt_match_name(name, stored, len); }
u64 rust_helper_fscrypt_fname_siphash(struct inode *dir, const struct qstr *name) { return fscrypt_fname_siphash(dir, name); }
int rust_helper_fscrypt_fname_disk_to_usr(struct inode *dir, u32 major, u32 minor, const struct fscrypt_str *in, struct fscrypt_str *out) { return fscrypt_fname_disk_to_usr(dir, major, minor, in, out); }
int rust_helper_fscrypt_prepare_symlink(struct inode *dir, const char *target, unsigned int len, unsigned int most, struct fscrypt_str *out) { return fscrypt_prepare_symlink(dir, target, len, most, out); }
int rust_helper_fscrypt_encrypt_symlink(struct inode *inode, const char *target, unsigned int len, struct fscrypt_str *out) { return fscrypt_encrypt_symlink(inode, target, len, out); }
const char *rust_helper_fscrypt_get_symlink(struct inode *inode, const void *stored, unsigned int len, struct delayed_call *done) { return fscrypt_get_symlink(inode, stored, len, done); }
int rust_helper_fscrypt_symlink_getattr(const struct path *path, struct kstat *stat) { return fscrypt_symlink_getattr(path, stat); }
void rust_helper_drop_cached_link(struct inode *inode) { kfree(xchg(&inode->i_link, NULL)); }
void rust_helper_fscrypt_set_bio_crypt_ctx(struct bio *bio, struct inode *inode, loff_t pos, gfp_t gfp) { fscrypt_set_bio_crypt_ctx(bio, inode, pos, gfp); }
u64 rust_helper_fscrypt_limit_io_blocks(struct inode *inode, u64 first, u64 len) { return fscrypt_limit_io_blocks(inode, first, len); }
int rust_helper_fscrypt_zeroout_range(struct inode *inode, loff_t pos, sector_t sector, u64 len) { return fscrypt_zeroout_range(inode, pos, sector, len); }
bool rust_helper_bio_has_crypt_ctx(struct bio *bio) { return bio_has_crypt_ctx(bio); }
void rust_helper_blk_crypto_submit_bio(struct bio *bio) { blk_crypto_submit_bio(bio); }
bool rust_helper_blk_crypto_prepare(struct bio *bio) { return !bio_has_crypt_ctx(bio) || __blk_crypto_submit_bio(bio); }
int rust_helper_fscrypt_ioctl_set_policy(struct file *file, void *arg) { return fscrypt_ioctl_set_policy(file, arg); }
int rust_helper_fscrypt_ioctl_get_policy(struct file *file, void *arg) { return fscrypt_ioctl_get_policy(file, arg); }
int rust_helper_fscrypt_ioctl_get_policy_ex(struct file *file, void *arg) { return fscrypt_ioctl_get_policy_ex(file, arg); }
int rust_helper_fscrypt_ioctl_get_nonce(struct file *file, void *arg) { return fscrypt_ioctl_get_nonce(file, arg); }
int rust_helper_fscrypt_ioctl_add_key(struct file *file, void *arg) { return fscrypt_ioctl_add_key(file, arg); }
int rust_helper_fscrypt_ioctl_remove_key(struct file *file, void *arg) { return fscrypt_ioctl_remove_key(file, arg); }
int rust_helper_fscrypt_ioctl_remove_key_all_users(struct file *file, void *arg) { return fscrypt_ioctl_remove_key_all_users(file, arg); }
int rust_helper_fscrypt_ioctl_get_key_status(struct file *file, void *arg) { return fscrypt_ioctl_get_key_status(file, arg); }
int rust_helper_fsverity_ioctl_enable(struct file *file, void *arg) { return fsverity_ioctl_enable(file, arg); }
int rust_helper_fsverity_ioctl_measure(struct file *file, void *arg) { return fsverity_ioctl_measure(file, arg); }
int rust_helper_fsverity_ioctl_read_metadata(struct file *file, void *arg) { return fsverity_ioctl_read_metadata(file, arg); }
int rust_helper_fsverity_file_open(struct inode *inode, struct file *file) { return fsverity_file_open(inode, file); }
void rust_helper_fsverity_verify_bio(struct fsverity_info *info, struct bio *bio) { fsverity_verify_bio(info, bio); }
void rust_helper_fsverity_enqueue_verify_work(struct work_struct *work) { fsverity_enqueue_verify_work(work); }
int rust_helper_inode_generic_drop(struct inode *inode) { return inode_generic_drop(inode); }
struct folio *rust_helper_read_mapping_folio(struct address_space *mapping, pgoff_t index) { return read_mapping_folio(mapping, index, NULL); }
void rust_helper_bio_first_folio(struct folio_iter *iter, struct bio *bio, int index) { bio_first_folio(iter, bio, index); }
void rust_helper_bio_next_folio(struct folio_iter *iter, struct bio *bio) { bio_next_folio(iter, bio); }
