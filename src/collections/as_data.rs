//! The forms in which a map takes a key or a value.

use std::borrow::Cow;

use super::Data;
use crate::Plain;

/// What a map accepts for a key or value of type `T`: the data or a reference to it, and for `str`
/// and `[u8]` their owned forms too.
///
/// ```
/// use bounded_incoherence::{HashMap, emulate};
///
/// let [node] = emulate()?;
/// let files = HashMap::<str, [u8]>::create(&node, "files")?;
/// let name = String::from("notes");
/// files.insert(&name, b"abc")?;
/// files.extend(&std::collections::HashMap::from([(name, vec![1, 2])]))?;
/// for name in &["notes"] {
///     assert_eq!(files.get(name)?, Some(vec![1, 2]));
/// }
/// # Ok::<(), bounded_incoherence::Error>(())
/// ```
pub trait AsData<T: ?Sized> {
    /// The data that this stands for.
    fn as_data(&self) -> &T;
}

/// Each form coerces to a reference to the data.
macro_rules! forms {
    ($([$($generics:tt)*] $form:ty => $data:ty;)*) => {$(
        impl<$($generics)*> AsData<$data> for $form {
            #[inline(always)]
            fn as_data(&self) -> &$data {
                self
            }
        }
    )*};
}

forms! {
    [T: Plain + Copy] T => T;
    [T: Data + ?Sized] &T => T;
    [T: Data + ?Sized] &&T => T;
    [] String => str;
    [] &String => str;
    [] Box<str> => str;
    [] Cow<'_, str> => str;
    [] Vec<u8> => [u8];
    [] &Vec<u8> => [u8];
    [] Box<[u8]> => [u8];
    [] Cow<'_, [u8]> => [u8];
    [const N: usize] [u8; N] => [u8];
}

impl<const N: usize> AsData<[u8]> for &[u8; N] {
    #[inline(always)]
    fn as_data(&self) -> &[u8] {
        *self
    }
}
