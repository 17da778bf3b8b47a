//! A scratch pool on a DAX device, which has no room beside what it holds.

use std::ops::Range;
use std::path::Path;

use super::backing::{Backing, Kind};
use super::header::Contents;
use super::{Pool, PoolOptions, contents, create};
use crate::cache::Cache;
use crate::{Error, Result};

/// A pool on a device that held only zeros or an empty pool, and that is left so again.
#[derive(Debug)]
pub struct DeviceLoan {
    pool: Pool,
    former: Option<PoolOptions>,
}

impl DeviceLoan {
    /// Creates a pool at the start of the device, unless that would overwrite data.
    pub fn take(path: &Path, options: &PoolOptions) -> Result<DeviceLoan> {
        DeviceLoan::of(Backing::open(path)?, options)
    }

    /// The same on any device, an emulated one too.
    pub(super) fn of(backing: Backing, options: &PoolOptions) -> Result<DeviceLoan> {
        let path = &backing.path;
        let needed = options.bytes.next_multiple_of(backing.alignment);
        if !matches!(backing.kind, Kind::Device { bytes } if (1..=bytes).contains(&needed)) {
            return Err(Error::invalid(format!(
                "{path:?} is not a DAX device of at least {needed} bytes"
            )));
        }
        let former = match contents(&backing)? {
            Contents::Other => None,
            _ => Some(Pool::on(reopen(&backing)?)?),
        };
        let cache = backing.cache(needed, None, None)?;
        if former.as_ref().map_or(Ok(false), has_data)? {
            return Err(Error::invalid(format!(
                "{path:?} holds a pool with data. If none of that is needed, \
                 make it an empty one with `bi remove` and `bi create`"
            )));
        }
        let past_former = former.as_ref().map_or(0, Pool::size).min(needed);
        if !is_blank(&cache, past_former..needed) {
            return Err(Error::invalid(format!(
                "{path:?} holds data in its first {needed} bytes. If none of that is needed, \
                 put an empty pool on the whole device with `bi create`"
            )));
        }
        former.as_ref().map(Pool::remove).transpose()?;
        let former = former.as_ref().map(options_of);
        let pool = create_on(&backing, options).inspect_err(|_| _ = recreate(&backing, &former))?;
        Ok(DeviceLoan { pool, former })
    }

    /// The scratch pool.
    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// Leaves the device as it was found. Fails while the scratch pool has a member.
    pub fn give_back(self) -> Result<()> {
        self.pool.remove()?;
        let (backing, all) = (&self.pool.backing, 0..self.pool.size());
        let cache = backing.cache(all.end, None, None)?;
        for offset in all.clone().step_by(8) {
            cache.store(offset, 0);
        }
        cache.write_back(all);
        recreate(backing, &self.former)
    }
}

fn has_data(pool: &Pool) -> Result<bool> {
    Ok(pool.heap_usage()?.live_objects > 0)
}

fn is_blank(cache: &Cache, bytes: Range<usize>) -> bool {
    cache.invalidate(bytes.clone());
    bytes.step_by(8).all(|offset| cache.load(offset) == 0)
}

fn options_of(pool: &Pool) -> PoolOptions {
    let layout = pool.header.layout;
    PoolOptions::new(layout.bytes)
        .nodes(layout.nodes)
        .log_entries(layout.log_entries)
        .stamp_bits(layout.stamp_bits)
}

fn reopen(device: &Backing) -> Result<Backing> {
    match &device.host {
        Some(host) => host.device(),
        None => Backing::open(&device.path),
    }
}

fn create_on(device: &Backing, options: &PoolOptions) -> Result<Pool> {
    create::on_device(reopen(device)?, options, None).map(Pool::new)
}

fn recreate(device: &Backing, former: &Option<PoolOptions>) -> Result<()> {
    (former.iter()).try_for_each(|options| create_on(device, options).map(drop))
}
