//! The paper's Figure 5 on the raw API: a writer replaces items of a list that a reader walks.

use bounded_incoherence::{Guard, Link, Node, Plain, Result, Root, Shared, Tracking, emulate};

#[derive(Plain)]
#[repr(C)]
struct Item {
    id: u64,
    value: u64,
    next: Link<Item>,
}

/// The link that leads to the item `id`, or the null link at the end, and that item.
fn lookup<'g>(
    mut link: &'g Link<Item>,
    id: u64,
    guard: &'g Guard<'_>,
) -> Result<(&'g Link<Item>, Option<Shared<'g, Item>>)> {
    loop {
        match guard.bi_dereference(link)? {
            Some(item) if item.id != id => link = &Shared::into_ref(item).next,
            found => return Ok((link, found)),
        }
    }
}

/// Adds `amount` to the item `id`, which it appends if need be.
fn writer(node: &Node, list: &Link<Item>, id: u64, amount: u64) -> Result<()> {
    node.update(|batch| {
        let (link, old) = lookup(list, id, batch)?;
        let value = old.map_or(0, |old| old.value) + amount;
        let next = Link::null();
        let new = batch.bi_alloc(Item { id, value, next }, Tracking::Tracked)?;
        if let Some(old) = old {
            batch.bi_assign_pointer(&new.next, batch.bi_dereference(&old.next)?)?;
            // SAFETY: only this node writes the list, and `link` is the one way to `old`.
            unsafe { batch.bi_free(old)? };
        }
        batch.bi_assign_pointer(link, Some(new))
    })
}

fn reader(node: &Node, list: &Link<Item>, id: u64) -> Result<Option<u64>> {
    let guard = node.bi_enter();
    let value = lookup(list, id, &guard)?.1.map(|item| item.value);
    guard.bi_exit();
    Ok(value)
}

fn main() -> Result<()> {
    // These nodes have no engine thread, so each step of the protocol is spelt out.
    let [a, b] = emulate()?;
    let list = Root::create(&a, "list", Link::<Item>::null())?;
    (1..=3).try_for_each(|id| writer(&a, &list, id, 10 * id))?;
    let seen = Root::<Link<Item>>::open(&b, "list")?;
    b.reader_engine()?;

    writer(&a, &list, 2, 5)?;
    assert_eq!(reader(&b, &seen, 2)?, Some(20), "stale, and still whole");
    assert!(a.synchronize_bi()? < a.now()?);
    assert_eq!(
        a.bi_reclaim()?,
        0,
        "the reader can still reach the old item"
    );

    b.bi_stale_object_quiescent(|_| {})?;
    b.bi_free_object_quiescent()?;
    assert_eq!(reader(&b, &seen, 2)?, Some(25));
    assert_eq!(reader(&b, &seen, 3)?, Some(30));
    assert_eq!(a.synchronize_bi()?, a.now()?);
    let reclaimed = a.bi_reclaim()?;
    assert_eq!(reclaimed, 64);
    println!("the reader caught up, and the writer got {reclaimed} bytes back");
    Ok(())
}

#[test]
fn runs() -> Result<()> {
    main()
}
