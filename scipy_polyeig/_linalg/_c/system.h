/* Threads and aligned memory, from Windows or from POSIX. */
#include <stdint.h>
#include <stdlib.h>

enum { CACHE_LINE = 64 };
static void work_until_stopped(int worker);

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <malloc.h>
#include <windows.h>

#if defined(__x86_64__) && !defined(__clang__)
/* GCC spills vectors with aligned moves, but cannot align a Windows stack for them (its bug 54412). */
#define RENAME(from, to) ".macro " from " operands:vararg\n" to " \\operands\n.endm\n"
__asm__(RENAME("vmovapd", "vmovupd") RENAME("vmovaps", "vmovups") RENAME("vmovdqa", "vmovdqu")
        RENAME("vmovdqa32", "vmovdqu32") RENAME("vmovdqa64", "vmovdqu64"));
#endif

typedef SRWLOCK mutex;
typedef CONDITION_VARIABLE condition;
typedef HANDLE thread;

static void mutex_reset(mutex *m) { InitializeSRWLock(m); }
static void mutex_lock(mutex *m) { AcquireSRWLockExclusive(m); }
static int mutex_try(mutex *m) { return TryAcquireSRWLockExclusive(m); }
static void mutex_unlock(mutex *m) { ReleaseSRWLockExclusive(m); }
static void condition_reset(condition *c) { InitializeConditionVariable(c); }
static void condition_wait(condition *c, mutex *m) { SleepConditionVariableSRW(c, m, INFINITE, 0); }
static void condition_wake_all(condition *c) { WakeAllConditionVariable(c); }
static void thread_yield(void) { SwitchToThread(); }
static void *aligned_new(size_t bytes) { return _aligned_malloc(bytes, CACHE_LINE); }
static void aligned_delete(void *memory) { _aligned_free(memory); }

static DWORD WINAPI thread_main(void *worker)
{
    work_until_stopped((int)(intptr_t)worker);
    return 0;
}

static int thread_start(thread *t, int worker)
{
    return (*t = CreateThread(NULL, 0, thread_main, (void *)(intptr_t)worker, 0, NULL)) != NULL;
}

#else
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#ifdef __linux__
#include <sys/syscall.h>
#include <unistd.h>
#endif

typedef pthread_mutex_t mutex;
typedef pthread_cond_t condition;
typedef pthread_t thread;

static void mutex_reset(mutex *m) { pthread_mutex_init(m, NULL); }
static void mutex_lock(mutex *m) { pthread_mutex_lock(m); }
static int mutex_try(mutex *m) { return !pthread_mutex_trylock(m); }
static void mutex_unlock(mutex *m) { pthread_mutex_unlock(m); }
static void condition_reset(condition *c) { pthread_cond_init(c, NULL); }
static void condition_wait(condition *c, mutex *m) { pthread_cond_wait(c, m); }
static void condition_wake_all(condition *c) { pthread_cond_broadcast(c); }
static void thread_yield(void) { sched_yield(); }
static void aligned_delete(void *memory) { free(memory); }

static void *aligned_new(size_t bytes)
{
    void *memory;
    return posix_memalign(&memory, CACHE_LINE, bytes) ? NULL : memory;
}

static void *thread_main(void *worker)
{
    work_until_stopped((int)(intptr_t)worker);
#ifdef __linux__
    return (void *)(intptr_t)syscall(SYS_gettid);
#else
    return NULL;
#endif
}

static int thread_start(thread *t, int worker)
{
    sigset_t all, saved;
    sigfillset(&all); /* signals belong to Python's threads */
    pthread_sigmask(SIG_SETMASK, &all, &saved);
    const int failure = pthread_create(t, NULL, thread_main, (void *)(intptr_t)worker);
    pthread_sigmask(SIG_SETMASK, &saved, NULL);
    return !failure;
}

static void thread_join(thread t)
{
    void *id = NULL;
    pthread_join(t, &id);
#ifdef __linux__
    /* Linux goes on counting a joined thread for a moment, and Python would warn of it. */
    while (!syscall(SYS_tgkill, getpid(), (pid_t)(intptr_t)id, 0))
        sched_yield();
#endif
}
#endif
