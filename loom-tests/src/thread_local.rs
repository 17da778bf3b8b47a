//! Thread-local storage for loom's threads, which all run on one thread of the system.
//!
//! Unlike loom's own, it lets one destructor use another key, and a thread run on after its
//! destructors, as `std` does.

use std::any::{Any, TypeId};
use std::cell::{Cell, RefCell};
use std::mem::{ManuallyDrop, needs_drop};
use std::rc::Rc;

/// Takes the place of `std`'s macro in the included files.
macro_rules! thread_local {
    ($($(#[$doc:meta])* static $name:ident: $type:ty = const $init:block;)*) => {$(
        $(#[$doc])*
        static $name: $crate::thread_local::LocalKey<$type> =
            $crate::thread_local::LocalKey(|| $init);
    )*};
}

/// The values that have a destructor leak if a panic ends the model, since loom is gone by then.
#[derive(Default)]
pub(crate) struct Locals {
    plain: RefCell<Vec<Rc<dyn Any>>>,
    with_destructors: RefCell<ManuallyDrop<Vec<Rc<dyn Any>>>>,
    is_exiting: Cell<bool>,
}

loom::thread_local!(static LOCALS: Rc<Locals> = Rc::default());

impl Locals {
    pub(crate) fn current() -> Rc<Locals> {
        LOCALS.with(Rc::clone)
    }
}

/// Keys are told apart by their types.
pub(crate) struct LocalKey<T>(pub(crate) fn() -> T);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Destroyed;

impl<T: 'static> LocalKey<T> {
    pub(crate) fn try_with<R>(&self, access: impl FnOnce(&T) -> R) -> Result<R, Destroyed> {
        let locals = Locals::current();
        let value = if !needs_drop::<T>() {
            self.find(&mut locals.plain.borrow_mut())
        } else if locals.is_exiting.get() {
            return Err(Destroyed);
        } else {
            self.find(&mut locals.with_destructors.borrow_mut())
        };
        Ok(access(value.downcast_ref().unwrap()))
    }

    pub(crate) fn with<R>(&self, access: impl FnOnce(&T) -> R) -> R {
        self.try_with(access).unwrap()
    }

    fn find(&self, values: &mut Vec<Rc<dyn Any>>) -> Rc<dyn Any> {
        let is_it = |value: &&Rc<dyn Any>| (***value).type_id() == TypeId::of::<T>();
        values.iter().find(is_it).cloned().unwrap_or_else(|| {
            let value: Rc<dyn Any> = Rc::new(self.0());
            values.push(value.clone());
            value
        })
    }
}

impl<T: Copy + 'static> LocalKey<Cell<T>> {
    pub(crate) fn set(&self, value: T) {
        self.with(|cell| cell.set(value));
    }
}

/// Runs the calling thread's destructors.
pub(crate) fn begin_exit() {
    let locals = Locals::current();
    locals.is_exiting.set(true);
    drop(ManuallyDrop::into_inner(locals.with_destructors.take()));
}
