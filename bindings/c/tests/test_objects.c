// Structures of one's own.

#include "harness.h"

#include <stdatomic.h>

// Replaces what `link` leads to by `size` bytes of `fill`.
struct replacement {
    const bi_link *link;
    size_t size;
    unsigned char fill;
    bi_status result;
};

static bi_status replace(bi_batch *batch, void *context) {
    struct replacement *with = context;
    unsigned char *object = bi_alloc(batch, with->size);
    if (object) {
        CHECK(object[0] == 0 && object[with->size - 1] == 0);
        memset(object, with->fill, with->size);
    }
    bi_free(batch, bi_batch_dereference(batch, with->link, 1));
    bi_assign_pointer(batch, with->link, object);
    return with->result;
}

static bi_status set(bi_node *node, const bi_link *link, size_t size, unsigned char fill) {
    return bi_update(node, replace, &(struct replacement){link, size, fill, BI_OK});
}

// The byte that fills the whole object, or -1 if the link is null.
static int fill_of(bi_node *node, const bi_link *link, size_t size) {
    bi_section section;
    bi_enter(node, &section);
    const unsigned char *object = bi_dereference(&section, link, size);
    int fill = object ? object[0] : -1;
    CHECK(!object || memcmp(object, object + 1, size - 1) == 0);
    OK(bi_exit(&section));
    return fill;
}

static void share_root(bi_node *a, bi_node *b, bi_root **on_a, bi_root **on_b) {
    OK(bi_root_create(a, "root", "bytes", on_a));
    OK(bi_root_open(b, "root", "bytes", on_b));
}

TEST(reused_objects_of_any_size_arrive_whole) {
    static const size_t sizes[] = {1, 56, 57, 4097, 100000};
    bi_root *root, *seen;
    share_root(a, b, &root, &seen);
    for (size_t i = 0; i < sizeof sizes / sizeof *sizes; i++) {
        for (unsigned char fill = 1; fill <= 6; fill++) {
            OK(set(a, bi_root_link(root), sizes[i], fill));
            if (fill > 1) CHECK(fill_of(b, bi_root_link(seen), sizes[i]) == fill - 1);
            GIVES(BI_TIMED_OUT, bi_wait_until_visible(a, 0));
            OK(bi_catch_up_within(b, 0));
            CHECK(fill_of(b, bi_root_link(seen), sizes[i]) == fill);
            OK(bi_reclaim_all(a, PATIENCE));
        }
    }
    bi_root_close(root);
    bi_root_close(seen);
}

static bi_status link_to_the_stack(bi_batch *batch, void *root) {
    uint64_t outside = 0;
    bi_assign_pointer(batch, bi_root_link(root), NULL);
    bi_assign_pointer(batch, bi_root_link(root), &outside);
    CHECK(!bi_alloc(batch, 8));
    return BI_OK;
}

static bi_status update_again(bi_batch *batch MAYBE_UNUSED, void *node) {
    return bi_update(node, update_again, node);
}

TEST(a_failed_update_changes_nothing) {
    bi_root *root, *seen;
    share_root(a, b, &root, &seen);
    const bi_link *link = bi_root_link(root);
    OK(set(a, link, 8, 1));
    GIVES(1234, bi_update(a, replace, &(struct replacement){link, 8, 2, 1234}));
    OK(bi_reader_engine(b));
    GIVES(BI_HEAP_FULL, set(a, link, 2 * POOL_BYTES, 3));
    GIVES(BI_HEAP_FULL, set(a, link, SIZE_MAX, 3));
    FAILS(BI_INVALID_ARGUMENT, "0 bytes", set(a, link, 0, 3));
    FAILS(BI_INVALID_ARGUMENT, "this batch", bi_update(a, link_to_the_stack, root));
    GIVES(BI_WRONG_POOL, set(a, bi_root_link(seen), 8, 4));
    GIVES(BI_REENTERED, bi_update(a, update_again, a));
    CHECK(fill_of(a, link, 8) == 1);
    bi_root_close(root);
    bi_root_close(seen);
}

TEST(a_full_heap_reuses_what_was_freed) {
    bi_pool *own;
    bi_node *node;
    bi_root *root;
    OK(bi_pool_anonymous(POOL_BYTES, &(bi_pool_options){.nodes = 2}, &own));
    OK(bi_pool_join(own, 0, &(bi_node_options){.emulated = true, .on_demand = true}, &node));
    OK(bi_root_create(node, "root", "bytes", &root));
    // The second large object fits only where the first was.
    const size_t large = POOL_BYTES / 8 * 5;
    for (unsigned char fill = 1; fill <= 2; fill++) {
        OK(set(node, bi_root_link(root), large, fill));
        CHECK(fill_of(node, bi_root_link(root), large) == fill);
        OK(set(node, bi_root_link(root), 8, 0));
    }
    bi_root_close(root);
    bi_node_close(node);
    bi_pool_close(own);
}

TEST(a_section_reports_its_first_error) {
    bi_root *root, *seen, *other;
    bi_section section;
    share_root(a, b, &root, &seen);
    FAILS(BI_WRONG_TYPE, "holds \"bytes\", not \"byte\"", bi_root_open(b, "root", "byte", &other));
    char long_name[122] = {0};
    memset(long_name, 'x', 121);
    FAILS(BI_INVALID_ARGUMENT, "120", bi_root_create(a, "other", long_name, &other));
    CHECK(fill_of(a, bi_root_link(root), 8) == -1);
    OK(set(a, bi_root_link(root), 8, 1));

    bi_enter(a, &section);
    CHECK(!bi_dereference(&section, bi_root_link(root), 9));
    FAILS(BI_WRONG_TYPE, "8 bytes, not 9", bi_exit(&section));
    bi_enter(a, &section);
    CHECK(!bi_dereference(&section, &(bi_link){0}, 8) && !bi_dereference(&section, NULL, 8));
    GIVES(BI_WRONG_POOL, bi_exit(&section));
    bi_enter(NULL, &section);
    CHECK(!bi_dereference(&section, bi_root_link(root), 8));
    FAILS(BI_INVALID_ARGUMENT, "node is NULL", bi_exit(&section));
    bi_enter(a, &section);
    OK(bi_exit(&section));
    FAILS(BI_INVALID_ARGUMENT, "has ended", bi_exit(&section));
    bi_root_close(root);
    bi_root_close(seen);
}

struct holder {
    uint64_t data;
    bi_link link;
};

static bi_status make_holder(bi_batch *batch, void *root) {
    struct holder *holder = bi_alloc_untracked(batch, sizeof *holder, &(size_t){offsetof(struct holder, link)}, 1);
    CHECK(holder && holder->data == 0);
    return bi_assign_pointer(batch, bi_root_link(root), holder);
}

static bi_status misplace_link(bi_batch *batch, void *offset) {
    CHECK(!bi_alloc_untracked(batch, sizeof(struct holder), offset, 1));
    return BI_OK;
}

// Holders are never freed here, so the link outlasts the section.
static const bi_link *link_in_holder(bi_node *node, bi_root *root) {
    bi_section section;
    bi_enter(node, &section);
    const struct holder *holder = bi_dereference(&section, bi_root_link(root), sizeof *holder);
    OK(bi_exit(&section));
    CHECK(holder);
    return &holder->link;
}

TEST(untracked_links_are_the_readers_to_refresh) {
    bi_root *root, *seen;
    share_root(a, b, &root, &seen);
    FAILS(BI_INVALID_ARGUMENT, "offset 4", bi_update(a, misplace_link, &(size_t){4}));
    FAILS(BI_INVALID_ARGUMENT, "offset 16", bi_update(a, misplace_link, &(size_t){16}));
    OK(bi_update(a, make_holder, root));
    OK(bi_reader_engine(b));
    const bi_link *written = link_in_holder(a, root), *read = link_in_holder(b, seen);

    OK(set(a, written, 8, 1));
    OK(bi_reader_engine(b));
    CHECK(fill_of(b, read, 8) == -1);
    OK(bi_stale_object_quiescent(b, &read, 1));
    CHECK(fill_of(b, read, 8) == 1);

    OK(set(a, written, 8, 2));
    bi_section section;
    bi_enter(b, &section);
    const unsigned char *fresh = bi_dereference_fresh(&section, read, 8);
    CHECK(fresh && *fresh == 2);
    OK(bi_exit(&section));

    bi_hook *hook;
    GIVES(BI_WRONG_POOL, bi_on_engine_pass(b, &written, 1, &hook));
    OK(bi_on_engine_pass(b, &read, 1, &hook));
    for (int fill = 3; fill < 6; fill++) {
        OK(set(a, written, 8, (unsigned char)fill));
        OK(bi_reader_engine(b));
        CHECK(fill_of(b, read, 8) == fill);
    }
    bi_hook_close(hook);
    bi_root_close(root);
    bi_root_close(seen);
}

struct race {
    bi_node *node;
    bi_root *root;
    atomic_bool is_over;
};

static void *keep_reading(void *context) {
    struct race *race = context;
    while (!race->is_over) fill_of(race->node, bi_root_link(race->root), 300);
    return NULL;
}

TEST(readers_on_a_chaotic_node_see_whole_objects) {
    bi_pool *own;
    bi_node *writer;
    bi_root *root;
    struct race race = {0};
    bi_node_options options = {.chaos_seed = 7, .period_ns = BI_MILLISECOND / 5, .timeout_ns = PATIENCE};
    OK(bi_pool_anonymous(POOL_BYTES, NULL, &own));
    OK(bi_pool_join_any(own, &options, &writer));
    OK(bi_pool_join_any(own, &options, &race.node));
    share_root(writer, race.node, &root, &race.root);
    pthread_t readers[2];
    for (size_t i = 0; i < 2; i++) CHECK(pthread_create(&readers[i], NULL, keep_reading, &race) == 0);
    for (unsigned char fill = 1; fill <= 200; fill++) {
        OK(set(writer, bi_root_link(root), 300, fill));
        if (fill % 20 == 0) OK(bi_reclaim_all(writer, PATIENCE));
    }
    OK(bi_wait_until_visible(writer, PATIENCE));
    CHECK(fill_of(race.node, bi_root_link(race.root), 300) == 200);
    race.is_over = true;
    for (size_t i = 0; i < 2; i++) CHECK(pthread_join(readers[i], NULL) == 0);
    bi_root_close(root);
    bi_root_close(race.root);
    bi_node_close(writer);
    bi_node_close(race.node);
    bi_pool_close(own);
}
