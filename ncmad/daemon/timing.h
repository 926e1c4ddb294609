/* Waking on time. Other systems than Linux do without, and are a millisecond less exact. */
#include <stdint.h>
#include <time.h>

static inline double clock_seconds(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec + now.tv_nsec * 1e-9;
}

#ifdef __APPLE__
#define STEADY_CLOCK CLOCK_UPTIME_RAW
#else
#define STEADY_CLOCK CLOCK_MONOTONIC
#endif

/* Python's time.monotonic(). */
static inline double steady_seconds(void) { return clock_seconds(STEADY_CLOCK); }

/* What turns the wall clock into that. An interruption between the readings would falsify it. */
static inline double steady_offset(void) {
    double before, wall;
    int tries = 4;
    do {
        before = steady_seconds();
        wall = clock_seconds(CLOCK_REALTIME);
    } while (steady_seconds() - before > 2e-5 && --tries);
    return before - wall;
}

static inline struct timespec as_timespec(double seconds) {
    struct timespec span = {(time_t)seconds, 0};
    span.tv_nsec = (long)((seconds - span.tv_sec) * 1e9);
    return span;
}

static inline void sleep_seconds(double seconds) {
    struct timespec span = as_timespec(seconds);
    nanosleep(&span, NULL);
}

#ifdef __linux__
#include <sched.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/timerfd.h>
#include <unistd.h>

static inline void wake_promptly(void) {
    struct {
        uint32_t size, policy;
        uint64_t flags;
        int32_t nice;
        uint32_t priority;
        uint64_t slice, deadline, period;
    } wish;
    prctl(PR_SET_TIMERSLACK, 1000);
    /* Since Linux 6.12, a thread that asks for a short slice goes before busy ones when it wakes. */
    if (!syscall(SYS_sched_getattr, 0, &wish, sizeof(wish), 0) && wish.policy == SCHED_OTHER) {
        wish.slice = 100000;
        syscall(SYS_sched_setattr, 0, &wish, 0);
    }
}

static inline int open_timer(void) {
    return timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
}

static inline void set_timer(int timer, double seconds) {
    struct itimerspec setting = {{0, 0}, as_timespec(seconds)};
    timerfd_settime(timer, 0, &setting, NULL);
}
#else
static inline void wake_promptly(void) {}
static inline int open_timer(void) { return -1; }
static inline void set_timer(int timer, double seconds) {}
#endif
