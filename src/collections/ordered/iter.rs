//! Walks a tree from either end. Each link is followed once, and covers keys that no other does.

use std::borrow::Borrow;
use std::fmt;
use std::iter::FusedIterator;
use std::ops::{Bound, Range};

use super::page::{DAMAGED, Page};
use crate::cache::LINE;
use crate::collections::Data;
use crate::collections::row::Row;
use crate::rcu::raw::AnyLink;
use crate::{Error, Guard, Result};

const FRONT: usize = 0;
const BACK: usize = 1;

/// One end of an iteration.
struct Cursor<'g, K: Data + ?Sized, V: ?Sized> {
    bound: Bound<K::Owned>,
    has_started: bool,
    /// The pages from the top down, each with the items that are still to come.
    path: Vec<(Page<'g, K, V>, Range<usize>)>,
    latest: Option<&'g K>,
}

/// The entries of an [`OrderedMap`](crate::OrderedMap), in order. It ends after an error.
#[must_use = "an iterator does nothing until it is consumed"]
pub struct OrderedIter<'g, K: Data + ?Sized, V: ?Sized> {
    guard: &'g Guard<'g>,
    /// `None` if the guard is of another node.
    top: Option<&'g AnyLink>,
    ends: [Cursor<'g, K, V>; 2],
    /// Damaged links could lead to one page in very many ways.
    pages_left: usize,
    is_over: bool,
}

impl<'g, K: Data + Ord + ?Sized, V: Data + ?Sized> OrderedIter<'g, K, V> {
    pub(super) fn new(
        top: Option<&'g AnyLink>,
        bounds: [Bound<K::Owned>; 2],
        guard: &'g Guard<'g>,
    ) -> Self {
        let cursor = |bound| Cursor {
            bound,
            has_started: false,
            path: Vec::new(),
            latest: None,
        };
        OrderedIter {
            guard,
            top,
            ends: bounds.map(cursor),
            pages_left: 2 * guard.core.heap_bytes / LINE,
            is_over: false,
        }
    }

    /// Adds `page` to the path of `END`, without the items that are outside its bound.
    fn enter<const END: usize>(&mut self, page: Page<'g, K, V>) -> Result<()> {
        self.pages_left = self.pages_left.checked_sub(1).ok_or(DAMAGED)?;
        let cursor = &mut self.ends[END];
        let mut items = 0..page.count;
        if let (Bound::Included(key) | Bound::Excluded(key), None) = (&cursor.bound, cursor.latest)
        {
            let includes = matches!(cursor.bound, Bound::Included(_));
            let edge = if page.level > 0 {
                page.child_index(key.borrow(), self.guard)? + END
            } else {
                let (before, is_there) = page.position(key.borrow(), self.guard)?;
                before + usize::from(is_there && includes == (END == BACK))
            };
            items = if END == FRONT {
                edge..page.count
            } else {
                0..edge
            };
        }
        cursor.path.push((page, items));
        Ok(())
    }

    /// The next row from `END`, with no regard for the other end.
    fn next_row<const END: usize>(&mut self) -> Result<Option<&'g [u8]>> {
        if !std::mem::replace(&mut self.ends[END].has_started, true)
            && let Some(top) = Page::top(self.top.ok_or(Error::WrongPool)?, self.guard)?
        {
            self.enter::<END>(top)?;
        }
        while let Some((page, items)) = self.ends[END].path.last_mut() {
            match if END == FRONT {
                items.next()
            } else {
                items.next_back()
            } {
                Some(index) if page.level == 0 => return Ok(Some(page.row(index))),
                Some(index) => {
                    if let Some(child) =
                        Page::at(&page.children[index], page.level - 1, self.guard)?
                    {
                        self.enter::<END>(child)?;
                    }
                }
                None => _ = self.ends[END].path.pop(),
            }
        }
        Ok(None)
    }

    fn advance<const END: usize>(&mut self) -> Result<Option<(&'g K, &'g V)>> {
        let Some(row) = self.next_row::<END>()? else {
            return Ok(None);
        };
        let (key, value) = Row::<K, V>::read(row, self.guard)?;
        // The ends may see different versions, so they meet by key and not by place.
        let far = &self.ends[1 - END];
        let limit = far
            .latest
            .map_or(far.bound.as_ref().map(Borrow::borrow), Bound::Excluded);
        let order = |limit: &K| {
            if END == FRONT {
                key.cmp(limit)
            } else {
                limit.cmp(key)
            }
        };
        let is_inside = match limit {
            Bound::Included(limit) => order(limit).is_le(),
            Bound::Excluded(limit) => order(limit).is_lt(),
            Bound::Unbounded => true,
        };
        self.ends[END].latest = Some(key);
        Ok(is_inside.then_some((key, value)))
    }

    fn step<const END: usize>(&mut self) -> Option<Result<(&'g K, &'g V)>> {
        if self.is_over {
            return None;
        }
        let entry = self.advance::<END>().transpose();
        self.is_over = !matches!(entry, Some(Ok(_)));
        entry
    }

    /// The number of entries of a new iterator with no bounds.
    pub(super) fn count_by_leaves(mut self) -> Result<usize> {
        let mut count = 0;
        while self.next_row::<FRONT>()?.is_some() {
            count += self.ends[FRONT]
                .path
                .pop()
                .map_or(0, |(leaf, _)| leaf.count);
        }
        Ok(count)
    }
}

impl<'g, K: Data + Ord + ?Sized, V: Data + ?Sized> Iterator for OrderedIter<'g, K, V> {
    type Item = Result<(&'g K, &'g V)>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.step::<FRONT>()
    }
}

impl<K: Data + Ord + ?Sized, V: Data + ?Sized> DoubleEndedIterator for OrderedIter<'_, K, V> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.step::<BACK>()
    }
}

impl<K: Data + Ord + ?Sized, V: Data + ?Sized> FusedIterator for OrderedIter<'_, K, V> {}

impl<K: Data + ?Sized, V: ?Sized> fmt::Debug for OrderedIter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OrderedIter").finish_non_exhaustive()
    }
}
