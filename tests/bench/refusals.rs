use std::fs;

use bounded_incoherence::{Pool, PoolOptions};

use crate::{bench, names_in};

#[test]
fn bad_arguments_are_refused_before_measuring_and_nothing_is_lost() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name| folder.path().join(name);
    Pool::create(path("pool"), &PoolOptions::new(4 << 20)).unwrap();
    fs::write(path("notes"), "precious").unwrap();
    fs::write(path("empty"), "").unwrap();
    std::os::unix::fs::symlink("unmounted/pool", path("dangling")).unwrap();
    let contents = || ["pool", "notes", "empty"].map(|name| fs::read(path(name)).unwrap());
    let before = contents();

    for (arguments, reason) in [
        ("--pool notes", "no usable pool"),
        ("--pool empty", "no usable pool"),
        ("--pool missing/pool", "there is no"),
        ("--pool missing/", "there is no"),
        ("--pool dangling", "there is no"),
        ("--pool /dev/dax99.99", "there is no"),
        ("--pool /dev/null", "not a DAX device"),
        ("--pool /dev/null --place 0", "cannot move a device"),
        ("--place 1000 --json notes", "NUMA node 1000"),
        ("--place near", "expected `interleave`"),
        ("--json pool", "it is a pool"),
        ("--json .", "not a file"),
        ("--report missing/report.html", "cannot write"),
        ("--json same --report ./same", "the same file"),
    ] {
        let words: Vec<_> = arguments.split(' ').collect();
        let output = bench(folder.path(), &words).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(2), "{arguments}");
        assert!(
            error.contains(reason) && !error.contains("1/6"),
            "{arguments}: {error}"
        );
    }
    assert!(contents() == before);
    assert_eq!(
        names_in(folder.path()),
        ["dangling", "empty", "notes", "pool"]
    );
}
