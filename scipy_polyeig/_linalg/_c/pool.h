/* A thread pool for one loop at a time.
 *
 * The caller works too and chunks are claimed one by one, so a worker that is asleep or
 * descheduled never holds the loop up. A caller that finds the pool taken works alone.
 * Each thread begins at the same share of the rows in every loop, which its cache still holds.
 */
#include <stdatomic.h>

#include "system.h"

typedef void (*chunk_function)(const void *job, int chunk);

/* About 1 ms: bridges the Python code between two kernels, and a user's product on a few columns.
 * A worker that has to be woken arrives when a narrow kernel is half over. */
enum { YIELDS_BEFORE_SLEEP = 4000 };
/* Enough to balance the load; no more threads than chunks are ever used. */
enum { MOST_CHUNKS = 64 };

static struct {
    mutex owner, sleep_lock;
    condition wake;
    thread threads[MOST_CHUNKS];
    int workers, stopping;
    /* Stable from the moment a chunk is claimed until it is reported finished. */
    chunk_function function;
    const void *job;
    int chunks;
    atomic_int workers_allowed, unclaimed, unfinished;
    atomic_bool taken[MOST_CHUNKS];
} pool;

/* Also run in the child of a fork, which inherits the locks as they were. */
static void pool_reset(void)
{
    mutex_reset(&pool.owner);
    mutex_reset(&pool.sleep_lock);
    condition_reset(&pool.wake);
    pool.workers = 0;
    pool.unclaimed = 0;
}

static int has_work(int worker)
{
    return pool.unclaimed > 0 && worker <= pool.workers_allowed;
}

/* For a thread that has claimed one: the first free chunk from its share on, or else before it. */
static int take_chunk(int worker)
{
    const int home = pool.chunks * worker / (pool.workers_allowed + 1) % pool.chunks;
    for (int i = 0;; i = (i + 1) % pool.chunks) {
        int chunk = home + i < pool.chunks ? home + i : pool.chunks - 1 - i;
        if (!pool.taken[chunk] && !atomic_exchange(&pool.taken[chunk], 1))
            return chunk;
    }
}

static void work(int worker)
{
    while (has_work(worker)) {
        int left = pool.unclaimed;
        if (left > 0 && atomic_compare_exchange_weak(&pool.unclaimed, &left, left - 1)) {
            pool.function(pool.job, take_chunk(worker));
            pool.unfinished--;
        }
    }
}

static void work_until_stopped(int worker)
{
    for (;;) {
        work(worker);
        for (int i = 0; i < YIELDS_BEFORE_SLEEP && !has_work(worker); i++)
            thread_yield();
        if (has_work(worker))
            continue;
        mutex_lock(&pool.sleep_lock);
        while (!has_work(worker) && !pool.stopping)
            condition_wait(&pool.wake, &pool.sleep_lock);
        int stopping = pool.stopping;
        mutex_unlock(&pool.sleep_lock);
        if (stopping)
            break;
    }
}

#ifndef _WIN32
/* Run before a fork, which is unsafe in a process with threads. The next loop starts new ones. */
static void pool_stop(void)
{
    mutex_lock(&pool.owner);
    mutex_lock(&pool.sleep_lock);
    pool.stopping = 1;
    condition_wake_all(&pool.wake);
    mutex_unlock(&pool.sleep_lock);
    while (pool.workers > 0)
        thread_join(pool.threads[--pool.workers]);
    pool.stopping = 0;
}

static void pool_resume(void)
{
    mutex_unlock(&pool.owner);
}
#endif

static void pool_create(void)
{
    pool_reset();
#ifndef _WIN32
    pthread_atfork(pool_stop, pool_resume, pool_reset);
#endif
}

static void pool_run(chunk_function function, const void *job, int chunks, int threads)
{
    if (threads > chunks)
        threads = chunks;
    if (threads < 2 || !mutex_try(&pool.owner)) {
        for (int chunk = 0; chunk < chunks; chunk++)
            function(job, chunk);
        return;
    }
    while (pool.workers < threads - 1 && thread_start(&pool.threads[pool.workers], pool.workers + 1))
        pool.workers++;
    pool.function = function;
    pool.job = job;
    pool.chunks = chunks;
    pool.workers_allowed = threads - 1;
    pool.unfinished = chunks;
    for (int chunk = 0; chunk < chunks; chunk++)
        atomic_store_explicit(&pool.taken[chunk], 0, memory_order_relaxed);
    mutex_lock(&pool.sleep_lock);
    pool.unclaimed = chunks;
    condition_wake_all(&pool.wake);
    mutex_unlock(&pool.sleep_lock);
    work(0);
    while (pool.unfinished > 0)
        thread_yield();
    mutex_unlock(&pool.owner);
}
