//! One shared value.

use std::fmt;

use crate::plain::Shape;
use crate::{Batch, Error, Guard, Link, Node, Plain, Result, Root, Shared, Tracking};

/// One value that its creator replaces and every node reads, whole, at cache speed.
///
/// Only the node id that created a cell may set it.
///
/// ```
/// use bounded_incoherence::{Cell, emulate};
///
/// let [node] = emulate()?;
/// let (low, high) = (Cell::create(&node, "low", 1.0)?, Cell::create(&node, "high", 2.0)?);
/// low.set(1.5)?;
///
/// // Updates in one batch share their fences.
/// node.update(|batch| {
///     low.set_in(batch, 3.0)?;
///     high.set_in(batch, 4.0)
/// })?;
/// assert_eq!((low.get()?, high.get()?), (3.0_f64, 4.0_f64));
/// # Ok::<(), bounded_incoherence::Error>(())
/// ```
#[derive(Clone)]
pub struct Cell<T> {
    link: Root<Link<T>>,
}

const EMPTY: Error = Error::Damaged { part: "cell" };

impl<T: Plain + Copy> Cell<T> {
    /// Creates the cell `name`, holding `value`.
    pub fn create(node: &Node, name: &str, value: T) -> Result<Cell<T>> {
        let link = Root::create_with(
            node,
            name,
            &Cell::<T>::type_text(),
            Link::null,
            |batch, link| {
                batch.bi_assign_pointer(link, Some(batch.bi_alloc(value, Tracking::Tracked)?))
            },
        )?;
        Ok(Cell { link })
    }

    /// Finds the cell `name`, which must hold a `T`.
    pub fn open(node: &Node, name: &str) -> Result<Cell<T>> {
        Ok(Cell {
            link: Root::open_as(node, name, &Cell::<T>::type_text())?,
        })
    }

    fn type_text() -> String {
        Shape::of("Cell<", T::describe, ">")
    }

    /// A copy of the value, at most one engine pass old.
    #[inline]
    pub fn get(&self) -> Result<T> {
        self.read(&Root::node(&self.link).bi_enter()).copied()
    }

    /// The value in place. It does not change while `guard` lasts, whatever the cell is set to.
    #[inline]
    pub fn read<'g>(&self, guard: &'g Guard<'_>) -> Result<&'g T> {
        guard
            .bi_dereference(&self.link)?
            .map(Shared::into_ref)
            .ok_or(EMPTY)
    }

    /// Replaces the value.
    pub fn set(&self, value: T) -> Result<()> {
        Root::node(&self.link).update(|batch| self.set_in(batch, value))
    }

    /// Replaces the value when `batch` commits.
    pub fn set_in(&self, batch: &Batch<'_>, value: T) -> Result<()> {
        let owner = Root::creator(&self.link);
        let old = batch.bi_dereference(&self.link)?.ok_or(EMPTY)?;
        if batch.core.id != owner {
            return Err(Error::NotOwner { owner });
        }
        let new = batch.bi_alloc(value, Tracking::Tracked)?;
        // SAFETY: the cell holds the only link to `old`, only this node writes it, and the
        // assignment cannot fail: both link and target have just been used with this batch.
        unsafe { batch.bi_free(old)? };
        batch.bi_assign_pointer(&self.link, Some(new))
    }
}

impl<T: Plain + Copy + fmt::Debug> fmt::Debug for Cell<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cell").field(&self.get()).finish()
    }
}
