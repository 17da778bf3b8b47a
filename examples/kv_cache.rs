//! A cache in front of a slow store, shared by three nodes that all read and fill it.
//!
//! Each key has an owner, and the other nodes delegate their insertions to it.

use std::thread;
use std::time::Duration;

use bounded_incoherence::{
    Backend, Freshness, HashMap, NodeOptions, Partitioned, Pool, PoolOptions, Result,
};

type Cache = Partitioned<HashMap<str, [u8]>>;

const PAGES: usize = 200;

fn slow_store(path: &str) -> Vec<u8> {
    format!("<h1>{path}</h1>").repeat(path.len()).into_bytes()
}

/// Asks for every page, from `first` on. Returns how many the cache lacked.
fn browse(cache: &Cache, first: usize) -> Result<usize> {
    let mut misses = 0;
    for page in (first..first + PAGES).map(|page| page % PAGES) {
        let path = format!("/pages/{page}");
        // A lazy miss is a real one: it finds what another node has only just inserted.
        if let Some(body) = cache.get_with(path.as_str(), Freshness::Lazy)? {
            assert_eq!(body, slow_store(&path));
        } else {
            cache.insert(path.as_str(), slow_store(&path))?;
            misses += 1;
        }
    }
    Ok(misses)
}

fn main() -> Result<()> {
    let pool = Pool::anonymous(&PoolOptions::new(16 << 20))?;
    let options = NodeOptions::new().backend(Backend::Emulated);
    let nodes: [_; 3] = pool.join_all(&options.timeout(Duration::from_secs(60)))?;
    let attach = |node| Cache::attach(node, "pages", &[0, 1, 2]);
    let caches = nodes.iter().map(attach).collect::<Result<Vec<_>>>()?;

    let misses = thread::scope(|scope| {
        let start = |id: usize| {
            let cache = &caches[id];
            scope.spawn(move || browse(cache, id * PAGES / 3))
        };
        let browsers = [0, 1, 2].map(start);
        let finished = browsers.map(|browser| browser.join().expect("a browser panicked"));
        finished.into_iter().sum::<Result<usize>>()
    })?;
    println!("{misses} of {} requests missed", 3 * PAGES);

    for cache in &caches {
        assert_eq!(browse(cache, 0)?, 0, "every page is cached by now");
    }
    Ok(())
}

#[test]
fn runs() -> Result<()> {
    main()
}
