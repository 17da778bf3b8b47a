// Pools, nodes and errors.

#include "harness.h"

#include <errno.h>
#include <sys/stat.h>
#include <unistd.h>

TEST(a_pool_in_a_file) {
    const char *path = "pool-\xff";
    bi_pool *made, *again = pool;
    bi_node *node, *twin;
    FAILS(BI_IO, "pool-", bi_pool_open(path, &again));
    CHECK(again == NULL && bi_error_number() == ENOENT);
    OK(bi_pool_create(path, POOL_BYTES, &(bi_pool_options){.nodes = 1, .log_entries = 64}, &made));
    GIVES(BI_ALREADY_EXISTS, bi_pool_create(path, POOL_BYTES, NULL, &again));
    OK(bi_pool_open_or_create(path, 2 * POOL_BYTES, NULL, &again));
    CHECK(bi_pool_size(again) == POOL_BYTES);
    OK(bi_pool_join_any(made, NULL, &node));
    CHECK(bi_node_id(node) == 0);
    OK(bi_node_health(node));
    FAILS(BI_NODE_TAKEN, "node 0", bi_pool_join(again, 0, NULL, &twin));
    GIVES(BI_NO_FREE_ID, bi_pool_join_any(again, NULL, &twin));
    GIVES(BI_NODE_TAKEN, bi_pool_remove(again));
    bi_node_close(node);
    CHECK(mkdir("elsewhere", 0700) == 0 && chdir("elsewhere") == 0);
    OK(bi_pool_remove(made));
    CHECK(chdir("..") == 0 && access(path, F_OK) != 0);
    GIVES(BI_REMOVED, bi_pool_join_any(again, NULL, &twin));
    bi_pool_close(made);
    bi_pool_close(again);
    GIVES(BI_NOT_A_POOL, bi_pool_open("main.c", &again));
}

TEST(bad_arguments_are_named) {
    bi_node *node;
    bi_store *store;
    FAILS(BI_INVALID_ARGUMENT, "pool is NULL", bi_pool_join(NULL, 2, NULL, &node));
    FAILS(BI_INVALID_ARGUMENT, "out is NULL", bi_pool_join(pool, 2, NULL, NULL));
    GIVES(BI_INVALID_ARGUMENT, bi_pool_join(pool, SIZE_MAX, NULL, &node));
    GIVES(BI_INVALID_ARGUMENT, bi_pool_join(pool, 2, &(bi_node_options){.host_name = "a b"}, &node));
    FAILS(BI_INVALID_ARGUMENT, "reserved", bi_pool_join(pool, 2, &(bi_node_options){.reserved = {1}}, &node));
    bi_node_options both = {.on_demand = true, .period_ns = 1};
    FAILS(BI_INVALID_ARGUMENT, "period", bi_pool_join(pool, 2, &both, &node));
    FAILS(BI_INVALID_ARGUMENT, "name is NULL", bi_store_attach(a, NULL, NULL, &store));
    FAILS(BI_INVALID_ARGUMENT, "UTF-8", bi_store_attach(a, "\xff", NULL, &store));
    FAILS(BI_INVALID_ARGUMENT, "changes is NULL", bi_update(a, NULL, NULL));
    FAILS(BI_NO_SUCH_ROOT, "nothing", bi_wait_for_root(a, "nothing", BI_MILLISECOND));

    OK(bi_store_attach(a, "kv", NULL, &store));
    OK(bi_wait_for_root(b, "kv", BI_FOREVER));
    FAILS(BI_INVALID_ARGUMENT, "value is NULL", bi_store_put(store, bi_text("k"), bi_span(NULL, 1)));
    FAILS(BI_INVALID_ARGUMENT, "length", bi_store_put(store, bi_text("k"), bi_span("v", SIZE_MAX)));
    OK(bi_store_put(store, bi_span(NULL, 0), bi_span(NULL, 0)));
    bi_store_close(store);
    bi_store_close(NULL);
    OK(bi_hold_release(NULL));
}

static void *fail_otherwise(void *unused) {
    CHECK(*bi_error_message() == 0);
    FAILS(BI_INVALID_ARGUMENT, "map is NULL", bi_map_clear(NULL));
    return unused;
}

TEST(each_thread_has_its_message) {
    GIVES(BI_INVALID_ARGUMENT, bi_reader_engine(NULL));
    on_another_thread(fail_otherwise, NULL);
    CHECK(strcmp(bi_error_message(), "node is NULL") == 0);
}

TEST(a_panic_becomes_a_status) {
    enum { LIMIT = 65535 };
    static bi_section sections[LIMIT + 1];
    for (size_t i = 0; i <= LIMIT; i++) bi_enter(a, &sections[i]);
    FAILS(BI_PANIC, "65535", bi_exit(&sections[LIMIT]));
    GIVES(BI_INSIDE_SECTION, bi_reclaim_all(a, 0));
    for (size_t i = 0; i < LIMIT; i++) OK(bi_exit(&sections[i]));
    OK(bi_reader_engine(b));
    OK(bi_reclaim_all(a, PATIENCE));
}

TEST(a_section_ends_once_by_macro_or_by_function) {
    for (int way = 0; way < 4; way++) {
        bi_section section;
        if (way & 1) bi_enter(a, &section);
        else (bi_enter)(a, &section);
        GIVES(BI_INSIDE_SECTION, bi_reclaim_all(a, 0));
        OK(way & 2 ? bi_exit(&section) : (bi_exit)(&section));
        FAILS(BI_INVALID_ARGUMENT, "has ended", bi_exit(&section));
        OK(bi_reader_engine(b));
        OK(bi_reclaim_all(a, PATIENCE));
    }
    FAILS(BI_INVALID_ARGUMENT, "section is NULL", bi_exit(NULL));
}

struct belongings {
    bi_pool *pool;
    bi_node *node;
    bi_hold *hold;
    pthread_key_t key;
};

static void tidy_up(void *context) {
    struct belongings *own = context;
    bi_section section;
    bi_enter(own->node, &section);
    OK(bi_exit(&section));
    OK(bi_hold_release(own->hold));
    bi_node_close(own->node);
}

static void *exit_holding(void *context) {
    struct belongings *own = context;
    bi_lock *lock;
    OK(bi_pool_join(own->pool, 2, &(bi_node_options){.emulated = true}, &own->node));
    OK(bi_lock_create(own->node, "lock", &lock));
    OK(bi_lock_acquire(lock, PATIENCE, &own->hold));
    bi_lock_close(lock);
    // Made this late, its destructor runs after the library's own.
    CHECK(pthread_key_create(&own->key, tidy_up) == 0 && pthread_setspecific(own->key, own) == 0);
    return NULL;
}

TEST(a_thread_may_tidy_up_in_a_destructor) {
    struct belongings own = {.pool = pool};
    bi_lock *lock;
    bi_hold *hold;
    size_t dead;
    on_another_thread(exit_holding, &own);
    CHECK(pthread_key_delete(own.key) == 0);
    OK(bi_lock_open(a, "lock", &lock));
    OK(bi_lock_acquire(lock, 0, &hold));
    GIVES(BI_ABSENT, bi_hold_abandoned_by(hold, &dead));
    OK(bi_hold_release(hold));
    bi_lock_close(lock);
    OK(bi_pool_join(pool, 2, NULL, &own.node));
    bi_node_close(own.node);
}

struct inherited {
    bi_node *node;
    bi_root *root;
    bi_store *store;
};

static void use_inherited(void *context) {
    struct inherited *parent = context;
    bi_section section;
    bi_enter(parent->node, &section);
    CHECK(!bi_dereference(&section, bi_root_link(parent->root), 8));
    GIVES(BI_FORKED, bi_exit(&section));
    GIVES(BI_FORKED, bi_store_put(parent->store, bi_text("k"), bi_text("v")));
    bi_store_close(parent->store);
    bi_root_close(parent->root);
    bi_node_close(parent->node);
}

TEST(a_forked_child_is_refused) {
    struct inherited parent = {.node = a};
    OK(bi_root_create(a, "root", "", &parent.root));
    OK(bi_store_attach(a, "kv", NULL, &parent.store));
    in_child(use_inherited, &parent);
    OK(bi_node_health(a));
    bi_root_close(parent.root);
    bi_store_close(parent.store);
}
