//! Pools on what few machines have: huge pages, a DAX device, and a file that hosts share.

use std::cell::RefCell;
use std::fs;
use std::path::Path;
use std::rc::Rc;

use tempfile::NamedTempFile;

use super::backing::{Backing, Kind};
use super::layout::HEADER_BYTES;
use super::loan::DeviceLoan;
use super::{Host, Pool, PoolOptions, Rack, Seed, View, create};
use crate::faults::{before_flush, interrupt};
use crate::{Error, Result};

const BYTES: usize = 256 << 10;

fn small() -> PoolOptions {
    PoolOptions::new(BYTES).nodes(2)
}

fn host() -> Host {
    Rack::new(BYTES).unwrap().host("a").unwrap()
}

fn is_zero_from(path: &Path, offset: usize) -> bool {
    let bytes = fs::read(path).unwrap();
    bytes[offset..].iter().all(|byte| *byte == 0)
}

#[test]
fn a_huge_page_keeps_nothing_of_an_interrupted_migration() {
    let file = NamedTempFile::new().unwrap();
    let create = |seed| {
        let mut backing = Backing::open(file.path()).unwrap();
        (backing.kind, backing.alignment) = (Kind::HugePageFile, BYTES / 4);
        create::on_device(backing, &small(), seed)
    };
    let fill = |View { cache, .. }: View<'_>| {
        ((HEADER_BYTES..BYTES).step_by(8)).for_each(|offset| cache.store(offset, 1));
        Err(Error::invalid("interrupted"))
    };
    create(Some(Seed { id: 1, fill: &fill })).unwrap_err();
    assert!(!is_zero_from(file.path(), HEADER_BYTES));
    create(None).unwrap();
    assert!(is_zero_from(file.path(), HEADER_BYTES));
}

/// A file that seems to hold something else is never replaced.
#[test]
fn other_hosts_know_a_growing_file_for_an_incomplete_pool() {
    fn keep_opening(file: Rc<NamedTempFile>, outcomes: Rc<RefCell<Vec<Result<Pool>>>>) {
        outcomes.borrow_mut().push(Pool::open(file.path()));
        before_flush(0, move || keep_opening(file, outcomes));
    }
    let (file, outcomes) = (Rc::new(NamedTempFile::new().unwrap()), Rc::default());
    let mut backing = Backing::open(file.path()).unwrap();
    backing.host = Some(host());
    let (opened, noted) = (file.clone(), Rc::clone(&outcomes));
    let create = || create::on_device(backing, &small(), None).unwrap();
    interrupt(0, move || keep_opening(opened, noted), create);
    let mut outcomes = outcomes.take().into_iter();
    let first = outcomes.find(|outcome| !matches!(outcome, Err(Error::Incomplete { .. })));
    first.unwrap().unwrap();
}

#[test]
fn a_device_is_lent_only_if_it_is_blank_and_comes_back_so() {
    let host = host();
    let path = host.device().unwrap().path;
    let take = || DeviceLoan::of(host.device().unwrap(), &small());
    let refusal = take().unwrap_err().to_string();
    assert!(refusal.contains("holds data"), "{refusal}");

    fs::write(&path, vec![0; BYTES]).unwrap();
    let loan = take().unwrap();
    assert!(!is_zero_from(&path, 0));
    loan.give_back().unwrap();
    assert!(is_zero_from(&path, 0));

    host.create(&small().nodes(3)).unwrap();
    let loan = take().unwrap();
    assert_eq!(host.open().unwrap().nodes(), 2);
    loan.give_back().unwrap();
    assert_eq!(host.open().unwrap().nodes(), 3);
}
