/* For each count on its input, prints the nanoseconds that so many read sections took. */
#define _LGPL_SOURCE /* Inlines the read side. */
#include <stdio.h>
#include <time.h>
#include <urcu/urcu-memb.h>

static unsigned long target = 1;
unsigned long *shared = &target;

static long long now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000LL + time.tv_nsec;
}

int main(void)
{
    unsigned long count;
    urcu_memb_register_thread();
    while (scanf("%lu", &count) == 1) {
        long long start = now();
        for (unsigned long left = count; left > 0; left--) {
            urcu_memb_read_lock();
            volatile unsigned long value = *rcu_dereference(shared);
            (void)value;
            urcu_memb_read_unlock();
        }
        printf("%lld\n", now() - start);
        fflush(stdout);
    }
    urcu_memb_unregister_thread();
    return 0;
}
