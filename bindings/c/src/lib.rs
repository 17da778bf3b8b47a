//! The C interface. cbindgen makes the header from these files, comments included.
//!
//! A caller is trusted to keep the header's rules. So a handle arrives as an optional reference or
//! box, and only pointers that Rust has no type for need `unsafe`.

#![expect(non_camel_case_types, reason = "the types have their C names")]

mod arguments;
mod status;

// In the order of the header.
mod pool;

mod node;

mod section;

mod batch;

mod lock;

mod map;

mod store;

mod filling;

mod channel;

/// The header promises these.
const _: () = {
    const fn any_thread<T: Send + Sync>() {}
    const fn one_at_a_time<T: Send>() {}
    any_thread::<pool::bi_pool>();
    any_thread::<node::bi_node>();
    any_thread::<node::bi_hook>();
    any_thread::<section::bi_root>();
    any_thread::<lock::bi_lock>();
    any_thread::<map::bi_map>();
    any_thread::<store::bi_store>();
    any_thread::<store::bi_pinned>();
    one_at_a_time::<filling::bi_reservation>();
    one_at_a_time::<filling::bi_arriving>();
    one_at_a_time::<channel::bi_sender>();
    one_at_a_time::<channel::bi_receiver>();
};
