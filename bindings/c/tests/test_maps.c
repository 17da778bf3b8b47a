// Maps and the lock.

#include "harness.h"

static bool has(bi_node *node, bi_map *map, const char *key, const char *expected) {
    bi_section section;
    bi_bytes value;
    bi_enter(node, &section);
    bi_status status = bi_map_read(map, &section, bi_text(key), &value);
    bool matches = expected ? status == BI_OK && is_text(value, expected) : status == BI_ABSENT && !value.data;
    OK(bi_exit(&section));
    return matches;
}

static bi_status move_x_to_y(bi_batch *batch, void *map) {
    bi_bytes value;
    bi_status status = bi_map_read_in(map, batch, bi_text("x"), &value);
    if (status != BI_OK) return status;
    bi_map_insert_in(map, batch, bi_text("y"), value);
    bi_map_remove_in(map, batch, bi_text("x"));
    CHECK(bi_map_remove_in(map, batch, bi_text("x")) != BI_OK);
    return BI_OK;
}

TEST(both_kinds_of_map) {
    for (int kind = BI_HASH_MAP; kind <= BI_ORDERED_MAP; kind++) {
        const char *name = kind == BI_HASH_MAP ? "hash" : "ordered";
        bi_map *map, *seen;
        bi_section section;
        bi_bytes value;
        size_t len;
        OK(bi_map_create(a, name, kind, NULL, &map));
        GIVES(BI_ROOT_EXISTS, bi_map_create(b, name, kind, NULL, &seen));
        OK(bi_map_open(b, name, &seen));
        OK(bi_map_insert(map, bi_text("x"), bi_text("one")));
        CHECK(has(b, seen, "x", NULL));
        bi_enter(b, &section);
        OK(bi_map_read_lazy(seen, &section, bi_text("x"), &value));
        CHECK(is_text(value, "one"));
        GIVES(BI_WRONG_POOL, bi_map_read(map, &section, bi_text("x"), &value));
        OK(bi_exit(&section));
        GIVES(BI_NOT_OWNER, bi_map_insert(seen, bi_text("x"), bi_text("two")));

        OK(bi_update(a, move_x_to_y, map));
        GIVES(BI_ABSENT, bi_update(a, move_x_to_y, map));
        OK(bi_reader_engine(b));
        CHECK(has(b, seen, "x", NULL) && has(b, seen, "y", "one"));
        OK(bi_map_insert(map, bi_span("y\0z", 3), bi_span(NULL, 0)));
        CHECK(bi_map_len(map, &len) == BI_OK && len == 2);
        OK(bi_map_remove(map, bi_text("y")));
        GIVES(BI_ABSENT, bi_map_remove(map, bi_text("y")));
        OK(bi_map_clear(map));
        CHECK(bi_map_len(map, &len) == BI_OK && len == 0);
        bi_map_close(map);
        bi_map_close(seen);
    }
}

TEST(a_map_outlasts_its_writer_and_its_name) {
    bi_node *first;
    bi_map *map, *again;
    OK(bi_pool_join(pool, 2, &(bi_node_options){.emulated = true}, &first));
    OK(bi_map_create(first, "map", BI_HASH_MAP, NULL, &again));
    OK(bi_map_open(a, "map", &map));
    OK(bi_map_insert(again, bi_text("x"), bi_text("one")));
    GIVES(BI_NOT_OWNER, bi_map_take_over(map));
    bi_map_close(again);
    bi_node_close(first);
    OK(bi_map_take_over(map));
    OK(bi_map_insert(map, bi_text("y"), bi_text("two")));

    OK(bi_remove_name(b, "map"));
    GIVES(BI_ABSENT, bi_remove_name(b, "map"));
    GIVES(BI_NO_SUCH_ROOT, bi_map_open(a, "map", &again));
    CHECK(has(a, map, "x", "one") && has(a, map, "y", "two"));
    bi_map_close(map);
}

static bi_status append_until_d(bi_bytes key, bi_bytes value, void *text) {
    strncat(text, value.data, value.len);
    return is_text(key, "d") ? 99 : BI_OK;
}

TEST(walking_a_map) {
    bi_map *ordered, *hash;
    bi_section section;
    FAILS(BI_INVALID_ARGUMENT, "kind", bi_map_create(a, "map", 2, NULL, &hash));
    OK(bi_map_create(a, "ordered", BI_ORDERED_MAP, NULL, &ordered));
    OK(bi_map_create(a, "hash", BI_HASH_MAP, NULL, &hash));
    for (const char *key = "ecadb"; *key; key++) OK(bi_map_insert(ordered, bi_span(key, 1), bi_span(key, 1)));
    OK(bi_map_insert(hash, bi_text("key"), bi_text("!")));
    char text[16] = "";
    bi_bytes start = bi_text("b"), end = bi_text("d");
    bi_enter(a, &section);
    GIVES(99, bi_map_each(ordered, &section, append_until_d, text));
    OK(bi_map_each(hash, &section, append_until_d, text));
    OK(bi_map_range(ordered, &section, &start, &end, append_until_d, text));
    OK(bi_map_range(ordered, &section, NULL, &start, append_until_d, text));
    OK(bi_map_range(ordered, &section, &end, &start, append_until_d, text));
    FAILS(BI_INVALID_ARGUMENT, "ranges", bi_map_range(hash, &section, NULL, NULL, append_until_d, text));
    OK(bi_exit(&section));
    CHECK(strcmp(text, "abcd!bca") == 0);
    bi_map_close(ordered);
    bi_map_close(hash);
}

static void *release_wrongly(void *hold) {
    FAILS(BI_INVALID_ARGUMENT, "another thread", bi_hold_release(hold));
    return NULL;
}

TEST(a_lock_lets_both_nodes_write) {
    bi_lock *on_a, *on_b;
    bi_map *map, *seen;
    bi_hold *hold, *second;
    size_t dead;
    OK(bi_lock_create(a, "lock", &on_a));
    OK(bi_lock_open(b, "lock", &on_b));
    GIVES(BI_WRONG_TYPE, bi_map_open(a, "lock", &map));
    OK(bi_map_create(a, "map", BI_HASH_MAP, on_a, &map));
    OK(bi_map_open(b, "map", &seen));
    OK(bi_map_insert(seen, bi_text("x"), bi_text("from b")));

    OK(bi_lock_acquire(on_a, BI_FOREVER, &hold));
    GIVES(BI_ABSENT, bi_hold_abandoned_by(hold, &dead));
    GIVES(BI_REENTERED, bi_lock_acquire(on_a, 0, &second));
    bi_lock_close(on_a);
    on_another_thread(release_wrongly, hold);
    FAILS(BI_TIMED_OUT, "node 0", bi_lock_acquire(on_b, 0, &second));
    OK(bi_hold_update(hold, move_x_to_y, map));
    OK(bi_hold_release(hold));

    OK(bi_lock_acquire(on_b, PATIENCE, &second));
    CHECK(has(b, seen, "y", "from b"));
    OK(bi_hold_release(second));
    bi_lock_close(on_b);
    bi_map_close(map);
    bi_map_close(seen);
}

static void die_holding(void *path) {
    bi_pool *pool;
    bi_node *node;
    bi_lock *lock;
    bi_hold *hold;
    OK(bi_pool_open(path, &pool));
    OK(bi_pool_join(pool, 3, &(bi_node_options){.emulated = true, .on_demand = true}, &node));
    OK(bi_lock_create(node, "lock", &lock));
    OK(bi_lock_acquire(lock, PATIENCE, &hold));
}

TEST(a_dead_holder_is_named) {
    char path[] = "pool-of-the-lock";
    bi_pool *own;
    bi_node *node;
    bi_lock *lock;
    bi_hold *hold;
    size_t dead;
    OK(bi_pool_create(path, POOL_BYTES, NULL, &own));
    OK(bi_pool_join(own, 0, &(bi_node_options){.emulated = true, .on_demand = true}, &node));
    in_child(die_holding, path);
    OK(bi_lock_open(node, "lock", &lock));
    OK(bi_lock_acquire(lock, PATIENCE, &hold));
    CHECK(bi_hold_abandoned_by(hold, &dead) == BI_OK && dead == 3);
    OK(bi_hold_release(hold));
    bi_lock_close(lock);
    bi_node_close(node);
    OK(bi_pool_remove(own));
    bi_pool_close(own);
}
