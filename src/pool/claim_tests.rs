//! Two nodes that share one cache, as those of a real host do and emulated ones do not.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::{Layout, PAGE, Pool, PoolOptions, View};
use crate::cache::{Cache, Event, Observer};
use crate::faults::interrupt;
use crate::heap::{Heap, Need};

/// Stores node 0's claim between a look's invalidation and its reading of the claims.
struct LateStore {
    layout: Layout,
    claim: Arc<AtomicU64>,
}

impl Observer for LateStore {
    fn observe(&self, cache: &Cache, event: &Event<'_>) -> bool {
        if matches!(event, Event::Load(bytes) if bytes.start == self.layout.roster_flag(1))
            && let claim @ 1.. = self.claim.swap(0, Relaxed)
        {
            cache.store(self.layout.claim_line(0), claim);
        }
        true
    }
}

fn take_a_line(cache: &Cache, layout: &Layout, node: usize) -> usize {
    let (view, mut heap) = (View { cache, layout }, Heap::new(layout, node));
    heap.open(view, 1, 1).unwrap();
    heap.allocate(view, 1, Need::Name).unwrap()
}

/// Should the host fail with the claim still in memory, an evictor would make its change again.
#[test]
fn a_withdrawal_is_in_memory_before_a_neighbour_has_the_region() {
    for skip in 0.. {
        let pool = Pool::anonymous(&PoolOptions::new(1 << 20).nodes(2)).unwrap();
        let (layout, claim) = (pool.header.layout, Arc::new(AtomicU64::new(0)));
        let mut cache = Cache::emulated(pool.map().unwrap(), None).unwrap();
        let late = claim.clone();
        cache.observers.push(Box::new(LateStore { layout, claim }));
        let (cache, memory) = (Rc::new(cache), Cache::hardware(pool.map().unwrap()));
        let (shared, (sender, taken)) = (cache.clone(), std::sync::mpsc::channel());
        let neighbour = move || {
            let place = layout.claim_line(0);
            let (standing, withdrawn) = (memory.load(place), shared.load(place));
            if withdrawn < standing {
                // Node 0 goes back to just before that store.
                shared.store(place, standing);
                late.store(withdrawn, Relaxed);
                sender.send(take_a_line(&shared, &layout, 1)).unwrap();
                assert_eq!(memory.load(place), withdrawn);
            }
        };
        let (first, was_reached) = interrupt(skip, neighbour, || take_a_line(&cache, &layout, 0));
        assert!(was_reached, "the claim was never withdrawn");
        if let Ok(second) = taken.try_recv() {
            return assert!((first + 1..first + PAGE).contains(&second));
        }
    }
}
