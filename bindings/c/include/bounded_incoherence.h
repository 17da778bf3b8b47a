// bounded-incoherence: shared memory for nodes whose caches are not coherent.
// cbindgen makes this file from bindings/c/src. Edit that, and run bindings/c/header.
//
// These rules hold for every call.
//
// Errors     A bi_status below 0 is an error, and bi_error_message() gives its cause. No panic leaves
//            the library. Unless a call gives BI_OK, what `out` points to is NULL or empty.
// Handles    Each type says who owns it, and which threads may use it. Close a handle once, when no
//            other call is using it. Handles may be closed in any order, and closing NULL does nothing.
//            A thread ends its sections and releases its holds before it exits; a destructor may do so.
// Arguments  They are borrowed for the call, and must not change meanwhile. Names are UTF-8, of 1 to
//            128 bytes. Options may be NULL; otherwise start them from {0}. Any other NULL that a
//            call's comment does not allow gives BI_INVALID_ARGUMENT. Times are in nanoseconds.
// Callbacks  They run on the calling thread, and must return: no longjmp, and no exception.
// Processes  A forked child joins for itself. It gets BI_FORKED from its parent's nodes, and must not
//            use pointers that came through them. No call is for a signal handler, and no thread may
//            be cancelled in one.

#ifndef BOUNDED_INCOHERENCE_H
#define BOUNDED_INCOHERENCE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define BI_MILLISECOND UINT64_C(1000000)
#define BI_SECOND UINT64_C(1000000000)
#define BI_FOREVER UINT64_MAX

// Spares the calls of a section one jump each, on their way into the shared library.
#if defined(__has_attribute)
#if __has_attribute(noplt)
#define BI_DIRECT __attribute__((noplt))
#endif
#endif
#ifndef BI_DIRECT
#define BI_DIRECT
#endif

// Rust's `HashMap<[u8], [u8]>`.
#define BI_HASH_MAP 0

// Rust's `OrderedMap<[u8], [u8]>`, in the order of `memcmp`.
#define BI_ORDERED_MAP 1

// A pinned value whose writer may still be filling it.
//
// Owner: the caller, until `bi_arriving_close`. Threads: any, one at a time.
typedef struct bi_arriving bi_arriving;

// The changes of one update. It is also a read section. After its first error, all calls on it do
// nothing, and the update fails with that error whatever its function returns.
//
// Owner: the library, which lends it to a `bi_changes`. Threads: only the one that it is lent to.
typedef struct bi_batch bi_batch;

// A lock that is held.
//
// Owner: the caller, until `bi_hold_release`. Threads: only the one that acquired it.
typedef struct bi_hold bi_hold;

// Invalidates untracked links in every engine pass, also in those that other calls run.
//
// Owner: the caller, until `bi_hook_close`. Threads: any.
typedef struct bi_hook bi_hook;

// A first-come, first-served lock for the threads of all nodes. It is Rust's `Lock<()>`.
//
// Owner: the caller, until `bi_lock_close`. Threads: any, at once.
typedef struct bi_lock bi_lock;

// A map from bytes to bytes, which every node reads at cache speed.
//
// Owner: the caller, until `bi_map_close`. Threads: any, at once.
typedef struct bi_map bi_map;

// One member of a pool.
//
// Owner: the caller, until `bi_node_close`. Threads: any, at once, with no need to register.
typedef struct bi_node bi_node;

// A value of a store. Its bytes stay while this is open, even if it is removed or all else is closed.
//
// Owner: the caller, until `bi_pinned_close`. Threads: any, at once.
typedef struct bi_pinned bi_pinned;

// Memory that nodes share: a file, or a DAX device.
//
// Owner: the caller, until `bi_pool_close`. Threads: any, at once.
typedef struct bi_pool bi_pool;

// The receiving end. If its node dies, the next with that id may get the last few messages again.
//
// Owner: the caller, until `bi_receiver_close`. Threads: any, one at a time.
typedef struct bi_receiver bi_receiver;

// Room for one value of a store, to fill in place.
//
// Owner: the caller, until `bi_reservation_seal` or `bi_reservation_close`. Threads: any, one at a
// time, though several may fill its bytes.
typedef struct bi_reservation bi_reservation;

// A link that any node finds by its name, and from which a structure of your own hangs.
//
// Owner: the caller, until `bi_root_close`. Threads: any, at once.
typedef struct bi_root bi_root;

// The sending end of a bounded queue of messages from one node to another.
//
// Owner: the caller, until `bi_sender_close`. Threads: any, one at a time.
typedef struct bi_sender bi_sender;

// Large values that any node puts, reads in place and evicts. Keys have up to 4,096 bytes.
//
// Owner: the caller, until `bi_store_close`. Threads: any, at once.
typedef struct bi_store bi_store;

// `BI_OK`, another answer above 0, or an error below 0. Later releases may add codes between -1000
// and 1000. All others are free for your callbacks to return.
typedef int bi_status;

// How to create a pool. A field that is 0 has its default.
typedef struct bi_pool_options {
  // How many node ids there are: 64 by default, and at most 256.
  size_t nodes;
  // The length of each node's log, a power of two.
  size_t log_entries;
  // How long to wait for a creator on another host: 5 seconds by default.
  uint64_t timeout_ns;
  uint64_t reserved[5];
} bi_pool_options;

// How to join. A field that is 0 has its default.
typedef struct bi_node_options {
  // Gives the node a private image of the pool that is really stale, for tests.
  bool emulated;
  // Starts no thread. The program must then call `bi_reader_engine` now and then.
  bool on_demand;
  // Makes each section pay for a fence, so that the engine never interrupts other threads.
  bool no_membarrier;
  // The time between engine passes: a millisecond by default.
  uint64_t period_ns;
  // How long an update waits for a node that is in its way: 5 seconds by default.
  uint64_t timeout_ns;
  // Emulates a cache that also moves lines unasked, at moments that follow from this.
  uint64_t chaos_seed;
  // The name by which this host is fenced: by default `BI_HOST_NAME`, or else the kernel's.
  const char *host_name;
  uint64_t reserved[7];
} bi_node_options;

// A pointer from one place in a pool to an object in it. All zeros is the null link. Follow it with
// `bi_dereference` and change it with `bi_assign_pointer`, and in no other way.
typedef struct bi_link {
  uint64_t opaque;
} bi_link;

// A read section. While it lasts, nothing that was read through it is reused.
//
// Owner: the caller, usually on its stack. It must not be copied while it is open.
// Threads: only the one that entered it.
typedef struct bi_section {
  // The fields are this header's and the library's alone.
  uint64_t *depth;
  bi_status first_error;
  uint64_t opaque[3];
} bi_section;

// Makes the changes of an update. Any result but `BI_OK` abandons them, and becomes the update's.
// It is called again if the heap was full and room has been made, so keep other effects out of it.
typedef bi_status (*bi_changes)(struct bi_batch *batch, void *context);

// Bytes that are borrowed. `data` may be NULL if `len` is 0.
typedef struct bi_bytes {
  const void *data;
  size_t len;
} bi_bytes;

// Gets one entry of a map. Any result but `BI_OK` ends the walk, and becomes its result.
typedef bi_status (*bi_entry_visitor)(struct bi_bytes key, struct bi_bytes value, void *context);

// The node that creates a store decides these. Another leaves them 0, or gives the same.
typedef struct bi_store_options {
  // The most that the values may take, in whole pages: by default about 97% of the heap.
  size_t capacity;
  // Makes a put into a full store fail with `BI_STORE_FULL`.
  bool no_eviction;
  uint64_t reserved[6];
} bi_store_options;

// Gets one key, until it returns. Any result but `BI_OK` ends the walk, and becomes its result.
typedef bi_status (*bi_key_visitor)(struct bi_bytes key, void *context);

// A store's figures, over all nodes and since it was created.
typedef struct bi_store_figures {
  size_t capacity_bytes;
  size_t values;
  // The sum of the values' lengths.
  size_t value_bytes;
  // The same, with each rounded up to whole pages.
  size_t used_bytes;
  size_t reserved_bytes;
  // In any store of the pool.
  size_t pinned_bytes;
  uint64_t hits;
  uint64_t misses;
  uint64_t puts;
  uint64_t evictions;
  uint64_t reserved[6];
} bi_store_figures;

// The call did what was asked.
#define BI_OK 0

// No error: there is no such key, or no message yet.
#define BI_ABSENT 1

// No error: the key has a value already, which stays.
#define BI_PRESENT 2

// A system call failed. `bi_error_number` has its `errno`.
#define BI_IO -1

// The file holds something other than a pool.
#define BI_NOT_A_POOL -2

// The pool's creator is still at work, or died.
#define BI_INCOMPLETE -3

// The file is shorter than its pool.
#define BI_TRUNCATED -4

// The pool has a format that this build cannot read.
#define BI_NEWER_VERSION -5

// The pool has an older format. `bi migrate` copies it.
#define BI_OLDER_VERSION -6

// Creating a pool here would overwrite a file.
#define BI_ALREADY_EXISTS -7

// The file system has no room for the pool.
#define BI_FILE_SYSTEM_FULL -8

// The pool has been removed or replaced.
#define BI_REMOVED -9

// The pool holds something that no member would have written.
#define BI_DAMAGED -10

// An argument is NULL or outside its limits, or a handle is used against its rules.
#define BI_INVALID_ARGUMENT -11

// A node is a member, and there is no proof that it has died.
#define BI_NODE_TAKEN -12

// Each node id has a member.
#define BI_NO_FREE_ID -13

// Another host has members under this one's name.
#define BI_HOST_NAME_TAKEN -14

// This node was evicted. Close it and join again.
#define BI_EVICTED -15

// The handle belongs to the process that this one was forked from.
#define BI_FORKED -16

// Nothing in the pool has this name.
#define BI_NO_SUCH_ROOT -17

// Something in the pool has this name already.
#define BI_ROOT_EXISTS -18

// The name belongs to another type, or an object is smaller than its reader expects.
#define BI_WRONG_TYPE -19

// The pool holds its limit of names.
#define BI_TOO_MANY_ROOTS -20

// This node has this end of the channel open already.
#define BI_ALREADY_OPEN -21

// The pool has no room.
#define BI_HEAP_FULL -22

// The store has no room, and can evict nothing.
#define BI_STORE_FULL -23

// The rest of a value will not arrive.
#define BI_ABANDONED -24

// A node is stopped, in a long section, or not running its engine.
#define BI_LAGGING -25

// Time ran out while waiting for another node.
#define BI_TIMED_OUT -26

// A node that the call needs has left or died.
#define BI_PEER_GONE -27

// A section, batch or link belongs to another pool or node.
#define BI_WRONG_POOL -28

// Only another node may write this.
#define BI_NOT_OWNER -29

// The thread would wait for its own section to end.
#define BI_INSIDE_SECTION -30

// The thread would wait for its own update or lock.
#define BI_REENTERED -31

// The library met a bug of its own, or a thread has too many open sections.
#define BI_PANIC -32

// An error that has no code of its own.
#define BI_OTHER -33

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// The `errno` behind this thread's latest `BI_IO`, or 0 if there was none.
int bi_error_number(void);

// The cause of this thread's latest error, in UTF-8. It is never NULL. The library owns the text,
// which lasts until this thread's next call that returns a status or takes a section or batch.
const char *bi_error_message(void);

// Creates a pool of `bytes` at `path`. It never overwrites. On a device, 0 takes all of it.
bi_status bi_pool_create(const char *path,
                         size_t bytes,
                         const struct bi_pool_options *options,
                         struct bi_pool **out);

// Opens the pool at `path`, or creates it. All who race to do so, on any hosts, get the same pool.
bi_status bi_pool_open_or_create(const char *path,
                                 size_t bytes,
                                 const struct bi_pool_options *options,
                                 struct bi_pool **out);

// Opens the pool at `path`.
bi_status bi_pool_open(const char *path, struct bi_pool **out);

// Creates a pool in ordinary memory, which goes away with its last user.
bi_status bi_pool_anonymous(size_t bytes, const struct bi_pool_options *options, struct bi_pool **out);

// The pool's size in bytes, or 0 for NULL.
size_t bi_pool_size(const struct bi_pool *pool);

// Deletes the pool's file, or erases a device's header. The handle must still be closed.
// Fails with `BI_NODE_TAKEN` while a member may be alive.
bi_status bi_pool_remove(const struct bi_pool *pool);

// Ends the handle. The pool's data, and the nodes that have joined, stay.
void bi_pool_close(struct bi_pool *pool);

// Joins as node `id`. Fails with `BI_NODE_TAKEN` unless its last holder has left or is proven dead.
bi_status bi_pool_join(const struct bi_pool *pool,
                       size_t id,
                       const struct bi_node_options *options,
                       struct bi_node **out);

// Joins under the lowest free id.
bi_status bi_pool_join_any(const struct bi_pool *pool,
                           const struct bi_node_options *options,
                           struct bi_node **out);

// The id under which the node joined, or `SIZE_MAX` for NULL.
size_t bi_node_id(const struct bi_node *node);

// Fails if the node was evicted or has met damage, or if its pool was removed.
bi_status bi_node_health(const struct bi_node *node);

// Ends the handle, whose sections must all have ended. The node leaves the pool once all that was
// opened through it has been closed too.
void bi_node_close(struct bi_node *node);

// Waits until some node has created `name`, of any type, or fails with `BI_NO_SUCH_ROOT`.
bi_status bi_wait_for_root(const struct bi_node *node, const char *name, uint64_t timeout_ns);

// Removes the name of a structure of any type, or gives `BI_ABSENT`. Handles that are open go on
// working, and the memory returns after the last. Of a `bi_root`, free the objects first.
bi_status bi_remove_name(const struct bi_node *node, const char *name);

// Runs one engine pass: this node then sees every update that had finished. It waits for nobody.
bi_status bi_reader_engine(const struct bi_node *node);

// Runs a pass unless one began within `age_ns`, so that the next read is no older than that.
bi_status bi_catch_up_within(const struct bi_node *node, uint64_t age_ns);

// The first half of a pass: invalidates what the logs name, and the `count` untracked `links`.
bi_status bi_stale_object_quiescent(const struct bi_node *node,
                                    const struct bi_link *const *links,
                                    size_t count);

// Adds the `count` untracked `links`, which were reached through `node`, to each of its passes. Reads
// that follow are safe at once. The links' objects must not be freed before the hook is closed.
bi_status bi_on_engine_pass(const struct bi_node *node,
                            const struct bi_link *const *links,
                            size_t count,
                            struct bi_hook **out);

// Ends the hook.
void bi_hook_close(struct bi_hook *hook);

// The second half of a pass: acknowledges what was invalidated, as far as sections have ended.
bi_status bi_free_object_quiescent(const struct bi_node *node);

// The logical time of this node's latest update. Times of different nodes have no order.
bi_status bi_now(const struct bi_node *node, uint64_t *out);

// The paper's `synchronize_bi`: the newest time of this node that every member has acknowledged.
// No node can reach what was freed up to then. It does not wait.
bi_status bi_synchronize(const struct bi_node *node, uint64_t *out);

// Reuses what every member has acknowledged, and gives its size in bytes. It does not wait.
bi_status bi_reclaim(const struct bi_node *node, size_t *out);

// Waits for a grace period, and reuses all that this node has freed. Fails with `BI_LAGGING` after
// the timeout, and with `BI_INSIDE_SECTION` at once.
bi_status bi_reclaim_all(const struct bi_node *node, uint64_t timeout_ns);

// Waits until every member sees all updates that this node has finished.
bi_status bi_wait_until_visible(const struct bi_node *node, uint64_t timeout_ns);

// Creates the root `name`, with a null link. `type_name` is any text of up to 120 bytes that stands
// for the layout of your objects. Change it whenever that changes.
bi_status bi_root_create(const struct bi_node *node,
                         const char *name,
                         const char *type_name,
                         struct bi_root **out);

// Finds the root `name`. Fails with `BI_WRONG_TYPE` unless it was created with this `type_name`.
bi_status bi_root_open(const struct bi_node *node,
                       const char *name,
                       const char *type_name,
                       struct bi_root **out);

// The root's link, which lasts until the handle is closed. NULL for NULL.
const struct bi_link *bi_root_link(const struct bi_root *root);

// Ends the handle. The structure stays.
void bi_root_close(struct bi_root *root);

// Opens a section, with no flush and no fence. Sections nest, and may end in any order.
// Each needs its `bi_exit`, which also tells if this call failed.
void bi_enter(const struct bi_node *node, struct bi_section *section);

// For `bi_enter_inline` alone. `thread` is the calling thread's own variable, which starts as NULL.
BI_DIRECT void bi_enter_with(const struct bi_node *node, struct bi_section *section, void **thread);

// Follows `link` as this node has it cached, to an object of at least `size` bytes. The object can
// be read until the section ends. `link` is a root's, or in an object that this section has reached.
//
// It gives NULL for a null link, and also on an error, which `bi_exit` then returns.
BI_DIRECT const void *bi_dereference(struct bi_section *section, const struct bi_link *link, size_t size);

// As `bi_dereference`, for the link as it is in memory now, at the price of a flush.
const void *bi_dereference_fresh(struct bi_section *section, const struct bi_link *link, size_t size);

// Ends the section. It returns the first error of its `bi_enter` and its dereferences, so a NULL
// from those was a null link only if this gives `BI_OK`.
bi_status bi_exit(struct bi_section *section);

// Calls `changes`, and publishes all that it did under three fences, or none of it. This node sees
// that at once, and another after its next engine pass. One node's updates take turns.
//
// Only one node at a time may write a structure. A node that takes over must first call
// `bi_reader_engine`, or acquire a lock that the last writer held. Every mix of old and new links
// must be valid.
bi_status bi_update(const struct bi_node *node, bi_changes changes, void *context);

// Makes an object of `size` zeros, aligned to 8, or gives NULL on an error. Fill it before the
// update ends; from then on only its links change. It leaks unless the batch links to it or frees it.
void *bi_alloc(struct bi_batch *batch, size_t size);

// As `bi_alloc`, but changes to the links at the `count` byte `offsets` are not logged. Fill it field
// by field, since those links hold a mark. While another node may write them, a node must keep a
// `bi_hook` on them, or else follow them with `bi_dereference_fresh` alone, and in no batch.
void *bi_alloc_untracked(struct bi_batch *batch, size_t size, const size_t *offsets, size_t count);

// As `bi_dereference`, for the link as this batch has left it. The object can be read, linked to
// or freed until the update ends. It gives NULL for a null link, and on an error.
const void *bi_batch_dereference(struct bi_batch *batch, const struct bi_link *link, size_t size);

// Points `link` at `object` when the update commits. `object` is NULL, or has come from this batch.
bi_status bi_assign_pointer(struct bi_batch *batch, const struct bi_link *link, const void *object);

// Frees `object`, which is NULL or has come from this batch, once no section on any node can reach
// it. After the update, no link that a root leads to may point at it. Nothing checks that.
bi_status bi_free(struct bi_batch *batch, const void *object);

// Creates the lock `name`.
bi_status bi_lock_create(const struct bi_node *node, const char *name, struct bi_lock **out);

// Finds the lock `name`.
bi_status bi_lock_open(const struct bi_node *node, const char *name, struct bi_lock **out);

// Waits for the lock, or with a timeout of 0 takes it only if it is free. The holder sees all that
// earlier holders did. Fails with `BI_REENTERED` in an update, or if this thread holds the lock.
bi_status bi_lock_acquire(const struct bi_lock *lock, uint64_t timeout_ns, struct bi_hold **out);

// Ends the handle. A hold that came from it lasts until it is released.
void bi_lock_close(struct bi_lock *lock);

// The id of the previous holder if it died with the lock, and otherwise `BI_ABSENT`.
bi_status bi_hold_abandoned_by(const struct bi_hold *hold, size_t *out);

// As `bi_update`, with a batch that may also write the maps that were created with this lock.
bi_status bi_hold_update(const struct bi_hold *hold, bi_changes changes, void *context);

// Releases the lock and ends the handle. On another thread it fails, and does neither.
bi_status bi_hold_release(struct bi_hold *hold);

// Creates the empty map `name`, of the `kind` `BI_HASH_MAP` or `BI_ORDERED_MAP`. If `lock` is NULL,
// only this node's id may write it. Otherwise any node may, and each write takes the lock unless
// its thread holds it.
bi_status bi_map_create(const struct bi_node *node,
                        const char *name,
                        int kind,
                        const struct bi_lock *lock,
                        struct bi_map **out);

// Finds the map `name`, of either kind.
bi_status bi_map_open(const struct bi_node *node, const char *name, struct bi_map **out);

// Makes this node the writer of a map that has no lock, in place of one that has left or died. Fails
// with `BI_NOT_OWNER` while that is a member.
bi_status bi_map_take_over(const struct bi_map *map);

// Ends the handle. The map stays.
void bi_map_close(struct bi_map *map);

// The value of `key`, at most one engine pass old, or `BI_ABSENT`. It is read in place, until the
// section ends.
BI_DIRECT
bi_status bi_map_read(const struct bi_map *map,
                      struct bi_section *section,
                      struct bi_bytes key,
                      struct bi_bytes *out);

// As `bi_map_read`, but a miss looks again in memory, and so finds every finished insertion.
bi_status bi_map_read_lazy(const struct bi_map *map,
                           struct bi_section *section,
                           struct bi_bytes key,
                           struct bi_bytes *out);

// Sets the value of `key`, in an update of its own.
bi_status bi_map_insert(const struct bi_map *map, struct bi_bytes key, struct bi_bytes value);

// Removes `key` in an update of its own, or gives `BI_ABSENT`. It works in a full heap.
bi_status bi_map_remove(const struct bi_map *map, struct bi_bytes key);

// The value of `key` as `batch` has left it, or `BI_ABSENT`. It can be read until the update ends.
bi_status bi_map_read_in(const struct bi_map *map,
                         struct bi_batch *batch,
                         struct bi_bytes key,
                         struct bi_bytes *out);

// Sets the value of `key` when `batch` commits. A map with a lock needs `bi_hold_update`.
bi_status bi_map_insert_in(const struct bi_map *map,
                           struct bi_batch *batch,
                           struct bi_bytes key,
                           struct bi_bytes value);

// Removes `key` when `batch` commits, or gives `BI_ABSENT`.
bi_status bi_map_remove_in(const struct bi_map *map, struct bi_batch *batch, struct bi_bytes key);

// The number of entries, in constant time.
bi_status bi_map_len(const struct bi_map *map, size_t *out);

// Removes every entry. It works in a full heap.
bi_status bi_map_clear(const struct bi_map *map);

// Visits each entry once, in order if the map has one. It is no snapshot. The bytes can be read
// until the section ends.
bi_status bi_map_each(const struct bi_map *map,
                      struct bi_section *section,
                      bi_entry_visitor visit,
                      void *context);

// As `bi_map_each`, for an ordered map's keys from `start` and below `end`. NULL is no bound.
bi_status bi_map_range(const struct bi_map *map,
                       struct bi_section *section,
                       const struct bi_bytes *start,
                       const struct bi_bytes *end,
                       bi_entry_visitor visit,
                       void *context);

// Opens the store `name`, which the first node to ask for it creates.
bi_status bi_store_attach(const struct bi_node *node,
                          const char *name,
                          const struct bi_store_options *options,
                          struct bi_store **out);

// Ends the handle. The values stay.
void bi_store_close(struct bi_store *store);

// Copies `value` in, evicting others if need be, or gives `BI_PRESENT`.
bi_status bi_store_put(const struct bi_store *store, struct bi_bytes key, struct bi_bytes value);

// Pins the value of `key`, or gives `BI_ABSENT`. It finds every put that has returned, on any node.
bi_status bi_store_get(const struct bi_store *store, struct bi_bytes key, struct bi_pinned **out);

// `BI_OK` if a get would find `key`, or else `BI_ABSENT`. It does not count as a use.
bi_status bi_store_find(const struct bi_store *store, struct bi_bytes key);

// Takes `key` out, whoever put it, or gives `BI_ABSENT`.
bi_status bi_store_remove(const struct bi_store *store, struct bi_bytes key);

// Puts `count` values, which share fences. `out[i]` tells whether `keys[i]` was new. After an
// error, some may have been put.
bi_status bi_store_put_many(const struct bi_store *store,
                            const struct bi_bytes *keys,
                            const struct bi_bytes *values,
                            size_t count,
                            bool *out);

// Gets `count` values, which share fences. `out[i]` is a handle to close, or NULL if it is absent.
bi_status bi_store_get_many(const struct bi_store *store,
                            const struct bi_bytes *keys,
                            size_t count,
                            struct bi_pinned **out);

// Looks for `count` keys, which share fences. `out[i]` tells whether `keys[i]` is there.
bi_status bi_store_find_many(const struct bi_store *store,
                             const struct bi_bytes *keys,
                             size_t count,
                             bool *out);

// Removes `count` keys, which share fences. `out[i]` tells whether `keys[i]` was there.
bi_status bi_store_remove_many(const struct bi_store *store,
                               const struct bi_bytes *keys,
                               size_t count,
                               bool *out);

// Visits each key once, in no order. It is no snapshot, and `visit` may use the store.
bi_status bi_store_each_key(const struct bi_store *store, bi_key_visitor visit, void *context);

// Reads the figures. Another node's are as of its latest engine pass.
bi_status bi_store_stats(const struct bi_store *store, struct bi_store_figures *out);

// The addresses at which this node sees all values and reservations, to register with a device.
bi_status bi_store_address_range(const struct bi_store *store, struct bi_bytes *out);

// The value's bytes in the pool, which start on a page and must not be written. Empty for NULL.
struct bi_bytes bi_pinned_bytes(const struct bi_pinned *value);

// Ends the pin.
void bi_pinned_close(struct bi_pinned *value);

// Takes room for a value of `len` bytes as a put would, or gives `BI_PRESENT`.
bi_status bi_store_reserve(const struct bi_store *store,
                           struct bi_bytes key,
                           size_t len,
                           struct bi_reservation **out);

// The start of the whole value, on a page, or NULL for NULL. Its bytes begin as whatever the memory
// last held. Each may be written until it is published, or the handle ends.
void *bi_reservation_data(const struct bi_reservation *reservation);

// Lets readers that follow the key have the first `len` bytes, which must then not change.
bi_status bi_reservation_publish(struct bi_reservation *reservation, size_t len);

// Adds the value to the store, or gives `BI_PRESENT`. It ends the handle, whatever it returns.
bi_status bi_reservation_seal(struct bi_reservation *reservation);

// Gives the room back, and ends the handle.
void bi_reservation_close(struct bi_reservation *reservation);

// Waits for `key` to have a value, or one that is published in part. `BI_ABSENT` after the timeout.
bi_status bi_store_follow(const struct bi_store *store,
                          struct bi_bytes key,
                          uint64_t timeout_ns,
                          struct bi_arriving **out);

// The length of the whole value, or 0 for NULL.
size_t bi_arriving_len(const struct bi_arriving *arriving);

// Waits for the first `len` bytes, which can then be read until the handle is closed. Fails with
// `BI_TIMED_OUT`, or with `BI_ABANDONED` or `BI_PEER_GONE` if they will never come.
bi_status bi_arriving_wait_for(struct bi_arriving *arriving,
                               size_t len,
                               uint64_t timeout_ns,
                               struct bi_bytes *out);

// Ends the pin.
void bi_arriving_close(struct bi_arriving *arriving);

// Opens the channel `name` from this node to node `to`. The first end to ask creates it, and both
// give the same `capacity`. A message of that many bytes fits.
bi_status bi_sender_attach(const struct bi_node *node,
                           const char *name,
                           size_t to,
                           size_t capacity,
                           struct bi_sender **out);

// Queues `message` and flushes. If no room comes in time, nothing is queued.
bi_status bi_sender_send(struct bi_sender *sender, struct bi_bytes message, uint64_t timeout_ns);

// As `bi_sender_send`, but the message may wait for the next flush.
bi_status bi_sender_push(struct bi_sender *sender, struct bi_bytes message, uint64_t timeout_ns);

// Lets the receiver see all that has been queued, under two fences.
bi_status bi_sender_flush(struct bi_sender *sender);

// Flushes, and ends the handle.
void bi_sender_close(struct bi_sender *sender);

// Opens the channel `name` from node `from` to this one. See `bi_sender_attach`.
bi_status bi_receiver_attach(const struct bi_node *node,
                             const char *name,
                             size_t from,
                             size_t capacity,
                             struct bi_receiver **out);

// Waits for the next message, which can be read until the next call on this receiver. Fails with
// `BI_TIMED_OUT`, or with `BI_PEER_GONE` once the sender's node is gone and nothing is left.
bi_status bi_receiver_recv(struct bi_receiver *receiver, uint64_t timeout_ns, struct bi_bytes *out);

// As `bi_receiver_recv`, but it gives `BI_ABSENT` rather than wait.
bi_status bi_receiver_try_recv(struct bi_receiver *receiver, struct bi_bytes *out);

// Ends the handle.
void bi_receiver_close(struct bi_receiver *receiver);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

// The `len` bytes at `data`.
static inline bi_bytes bi_span(const void *data, size_t len) {
  bi_bytes bytes = {data, len};
  return bytes;
}

// The bytes of `text`, without its final 0.
static inline bi_bytes bi_text(const char *text) {
  return bi_span(text, strlen(text));
}

// These spare a section two calls. Write `bi_enter` and `bi_exit`, which remain functions too.
#if defined(__GNUC__)
static inline void bi_enter_inline(const bi_node *node, bi_section *section) {
  static __thread void *thread;
  bi_enter_with(node, section, &thread);
}

static inline bi_status bi_exit_inline(bi_section *section) {
  if (__builtin_expect(!section || !section->depth, 0)) return bi_exit(section);
  uint64_t *depth = section->depth;
  section->depth = NULL;
  __atomic_store_n(depth, __atomic_load_n(depth, __ATOMIC_RELAXED) - 1, __ATOMIC_RELEASE);
  return section->first_error;
}

#define bi_enter(node, section) bi_enter_inline(node, section)
#define bi_exit(section) bi_exit_inline(section)
#endif

#endif  // BOUNDED_INCOHERENCE_H
