//! The runtime's own costs, each beside its yardstick. `docs/performance.md` has the results.

mod background;
mod checker;
mod engine;
mod flushes;
mod reads;
#[path = "../side_by_side/mod.rs"]
mod side_by_side;

use bounded_incoherence::{Pool, PoolOptions};

fn pool() -> Pool {
    Pool::anonymous(&PoolOptions::new(1 << 30)).unwrap()
}

fn main() {
    let mut criterion = side_by_side::criterion();
    reads::sections(&mut criterion);
    flushes::batching(&mut criterion);
    flushes::cell_updates(&mut criterion);
    engine::pass_against_bare_flushes(&mut criterion);
    engine::pass_by_nodes(&mut criterion);
    checker::overhead(&mut criterion);
    background::all();
    criterion.final_summary();
}
