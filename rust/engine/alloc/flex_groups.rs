// SPDX-License-Identifier: GPL-2.0

//! Flex groups: the stretch of a volume that goes with one set of inode tables.
//!
//! After the tables comes a *metadata area* for directory blocks, extent nodes and xattr blocks, and
//! then file data. Without `flex_bg`, each group is a flex group of its own.

use crate::engine::error::Result;
use crate::engine::volume::groups::Groups;
use crate::engine::volume::segmented::SegmentedArray;
use crate::ondisk::{Block, BlockRange, Geometry, Group};
use crate::runtime::atomic::{AtomicU64, Ordering::Relaxed};
use crate::runtime::Vec;

/// The share of a flex group that file data leaves to metadata for as long as it can.
const METADATA_SHARE: u64 = 64;

/// One flex group. It only guides searches, so one that sees a resize half done comes to no harm.
#[derive(Default)]
pub struct FlexGroup {
    metadata_start: AtomicU64,
    data_start: AtomicU64,
    end: AtomicU64,
}

impl FlexGroup {
    /// Where metadata clusters.
    pub fn metadata_area(&self) -> BlockRange {
        BlockRange::between(Block(self.metadata_start.load(Relaxed)), self.data().start)
    }

    /// The rest, up to the next flex group.
    pub fn data(&self) -> BlockRange {
        BlockRange::between(
            Block(self.data_start.load(Relaxed)),
            Block(self.end.load(Relaxed)),
        )
    }

    fn set_metadata_area(&self, area: BlockRange) {
        self.metadata_start.store(area.start.0, Relaxed);
        self.data_start.store(area.end().0, Relaxed);
    }

    /// mke2fs puts the journal right after one flex group's inode tables, where the metadata area
    /// would be.
    fn avoid(&self, fixed: BlockRange) {
        let lost = self
            .metadata_area()
            .intersect(fixed)
            .map_or(0, |lost| lost.len);
        let area = BlockRange::new(fixed.end(), self.metadata_area().len);
        if lost > area.len / 2 && area.end() <= self.data().end() {
            self.set_metadata_area(area);
        }
    }
}

/// Every flex group of a volume.
pub struct FlexGroups {
    flex_groups: SegmentedArray<FlexGroup>,
    /// The logarithm of the groups in a flex group.
    shift: u32,
    /// What the metadata areas keep out of.
    avoided: Vec<BlockRange>,
}

impl FlexGroups {
    pub(super) fn new(geometry: &Geometry, groups: &Groups) -> Result<Self> {
        let mut first = Vec::new();
        for _ in 0..geometry.group_count().div_ceil(geometry.groups_per_flex()) {
            first.push(FlexGroup::default())?;
        }
        let flex_groups = Self {
            flex_groups: SegmentedArray::new(first)?,
            shift: geometry.groups_per_flex().trailing_zeros(),
            avoided: Vec::new(),
        };
        flex_groups.lay_out(geometry, groups, Group(0));
        Ok(flex_groups)
    }

    /// Takes the memory that [`FlexGroups::lay_out`] needs for a volume of the shape `resized`.
    pub(super) fn make_room(&self, resized: &Geometry) -> Result {
        let count = resized.group_count().div_ceil(1 << self.shift);
        (self.flex_groups).make_room(count as usize, || Ok(FlexGroup::default()))
    }

    /// Fits the flex group of `from`, and those after it, to the volume as it is now.
    pub(super) fn lay_out(&self, geometry: &Geometry, groups: &Groups, from: Group) {
        let count = geometry.group_count().div_ceil(1 << self.shift);
        for index in from.0 >> self.shift..count {
            let Some(flex_group) = self.flex_groups.slot(index as usize) else {
                break;
            };
            let first = index << self.shift;
            let end = first.saturating_add(1 << self.shift);
            let members = first..end.min(geometry.group_count());
            let whole = BlockRange::between(
                geometry.group_range(Group(first)).start,
                geometry.group_range(Group(members.end - 1)).end(),
            );
            let tables = members.filter_map(|group| groups.get(Group(group)));
            // Growing a volume leaves tables in odd places. The metadata area follows the leading
            // ones.
            let leading = BlockRange::new(whole.start, whole.len / 2);
            let after_tables = tables
                .map(|info| info.inode_table(geometry).end())
                .filter(|&end| leading.contains(end))
                .max();
            flex_group.end.store(whole.end().0, Relaxed);
            flex_group.set_metadata_area(BlockRange::new(
                after_tables.unwrap_or(whole.start),
                whole.len / METADATA_SHARE,
            ));
            self.avoided
                .iter()
                .for_each(|&fixed| flex_group.avoid(fixed));
        }
        self.flex_groups.set_len(count as usize);
    }

    /// Moves a metadata area that `fixed` takes most of to just after it.
    pub(super) fn avoid(&mut self, fixed: BlockRange) -> Result {
        self.from(Group(0))
            .for_each(|flex_group| flex_group.avoid(fixed));
        Ok(self.avoided.push(fixed)?)
    }

    /// The first group of the flex group that `group` is in.
    pub(super) fn first_group(&self, group: Group) -> Group {
        Group(group.0 >> self.shift << self.shift)
    }

    /// The flex group that `group` is in.
    pub fn of(&self, group: Group) -> Option<&FlexGroup> {
        self.flex_groups.get((group.0 >> self.shift) as usize)
    }

    /// Every flex group, from that of `group` onward and then around.
    pub(super) fn from(&self, group: Group) -> impl Iterator<Item = &FlexGroup> {
        self.flex_groups.around((group.0 >> self.shift) as usize)
    }
}
