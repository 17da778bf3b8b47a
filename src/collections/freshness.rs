//! How up to date one read is.

use std::time::Duration;

/// How old the answer to a lookup may be. A node always sees its own updates at once.
///
/// ```
/// use bounded_incoherence::{Freshness, HashMap, emulate};
/// use std::time::Duration;
///
/// let [writer, reader] = emulate()?;
/// let stock = HashMap::<str, u32>::create(&writer, "stock")?;
/// let seen = HashMap::<str, u32>::open(&reader, "stock")?;
/// stock.insert("pears", 7)?;
/// assert_eq!(seen.get("pears")?, None);
/// assert_eq!(seen.get_with("pears", Freshness::Lazy)?, Some(7));
///
/// stock.remove("pears")?;
/// assert_eq!(seen.get_with("pears", Freshness::Lazy)?, Some(7));
/// assert_eq!(seen.get_with("pears", Freshness::Within(Duration::ZERO))?, None);
/// # Ok::<(), bounded_incoherence::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Freshness {
    /// From the cache: as of this node's latest engine pass, or newer.
    #[default]
    Bounded,
    /// Lazy invalidation: a miss looks again in memory, so a finished insertion is always found.
    /// A hit is as `Bounded`. A miss costs one flush for each link on its path.
    Lazy,
    /// No older than this. The lookup runs the engine itself if the engine's thread is late.
    Within(Duration),
}
