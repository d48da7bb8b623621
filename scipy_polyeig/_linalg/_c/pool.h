/* A thread pool for one loop at a time.
 *
 * The caller works too and chunks are claimed one by one, so a worker that is asleep or
 * descheduled never holds the loop up. A caller that finds the pool taken works alone.
 * Each thread begins at the same share of the rows in every loop, which its cache still holds.
 */
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#ifdef __linux__
#include <sys/syscall.h>
#include <unistd.h>
#endif

typedef void (*chunk_function)(const void *job, int chunk);

/* About 1 ms: bridges the Python code between two kernels, and a user's product on a few columns.
 * A worker that has to be woken arrives when a narrow kernel is half over. */
enum { YIELDS_BEFORE_SLEEP = 4000 };
/* Enough to balance the load; no more threads than chunks are ever used. */
enum { MOST_CHUNKS = 64 };

static struct {
    pthread_mutex_t owner, sleep_lock;
    pthread_cond_t wake;
    pthread_t threads[MOST_CHUNKS];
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
    pthread_mutex_init(&pool.owner, NULL);
    pthread_mutex_init(&pool.sleep_lock, NULL);
    pthread_cond_init(&pool.wake, NULL);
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

static void *worker_main(void *argument)
{
    int worker = (int)(intptr_t)argument;
    for (;;) {
        work(worker);
        for (int i = 0; i < YIELDS_BEFORE_SLEEP && !has_work(worker); i++)
            sched_yield();
        if (has_work(worker))
            continue;
        pthread_mutex_lock(&pool.sleep_lock);
        while (!has_work(worker) && !pool.stopping)
            pthread_cond_wait(&pool.wake, &pool.sleep_lock);
        int stopping = pool.stopping;
        pthread_mutex_unlock(&pool.sleep_lock);
        if (stopping)
            break;
    }
#ifdef __linux__
    return (void *)(intptr_t)syscall(SYS_gettid);
#else
    return NULL;
#endif
}

/* Run before a fork, which is unsafe in a process with threads. The next loop starts new ones. */
static void pool_stop(void)
{
    pthread_mutex_lock(&pool.owner);
    pthread_mutex_lock(&pool.sleep_lock);
    pool.stopping = 1;
    pthread_cond_broadcast(&pool.wake);
    pthread_mutex_unlock(&pool.sleep_lock);
    while (pool.workers > 0) {
        void *id = NULL;
        pthread_join(pool.threads[--pool.workers], &id);
#ifdef __linux__
        /* Linux goes on counting a joined thread for a moment, and Python would warn of it. */
        while (!syscall(SYS_tgkill, getpid(), (pid_t)(intptr_t)id, 0))
            sched_yield();
#endif
    }
    pool.stopping = 0;
}

static void pool_resume(void)
{
    pthread_mutex_unlock(&pool.owner);
}

static void start_workers(int count)
{
    sigset_t all, saved;
    sigfillset(&all); /* signals belong to Python's threads */
    pthread_sigmask(SIG_SETMASK, &all, &saved);
    while (pool.workers < count
           && !pthread_create(&pool.threads[pool.workers], NULL, worker_main,
                              (void *)(intptr_t)(pool.workers + 1)))
        pool.workers++;
    pthread_sigmask(SIG_SETMASK, &saved, NULL);
}

static void pool_run(chunk_function function, const void *job, int chunks, int threads)
{
    if (threads > chunks)
        threads = chunks;
    if (threads < 2 || pthread_mutex_trylock(&pool.owner)) {
        for (int chunk = 0; chunk < chunks; chunk++)
            function(job, chunk);
        return;
    }
    if (pool.workers < threads - 1)
        start_workers(threads - 1);
    pool.function = function;
    pool.job = job;
    pool.chunks = chunks;
    pool.workers_allowed = threads - 1;
    pool.unfinished = chunks;
    for (int chunk = 0; chunk < chunks; chunk++)
        atomic_store_explicit(&pool.taken[chunk], 0, memory_order_relaxed);
    pthread_mutex_lock(&pool.sleep_lock);
    pool.unclaimed = chunks;
    pthread_cond_broadcast(&pool.wake);
    pthread_mutex_unlock(&pool.sleep_lock);
    work(0);
    while (pool.unfinished > 0)
        sched_yield();
    pthread_mutex_unlock(&pool.owner);
}
