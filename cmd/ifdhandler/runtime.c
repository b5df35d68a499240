// What must be set before Go's runtime starts, which it does from a constructor of its own.

#include <pthread.h>
#include <stdatomic.h>
#include <sys/prctl.h>

static unsigned long host_slack;

__attribute__((constructor(101))) static void before_go(void)
{
	// Where huge pages are always on, as in Debian, the first touch of each of Go's sparse mappings
	// would cost 2 MB, some 10 MB in all. pcscd has no use for them.
	prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0);
	host_slack = prctl(PR_GET_TIMERSLACK, 0, 0, 0, 0);
}

int __real_pthread_create(pthread_t *, const pthread_attr_t *, void *(*)(void *), void *);

// After each call into Go, its monitor thread naps for 20 µs some fifty times over, which costs several
// times what an APDU does. A thread inherits its maker's timer slack, so that one is made with enough to
// stretch a nap to 25 ms. It is the second that this library makes; the first starts the runtime.
// Longer naps would save more, but the monitor is also what frees the processors of runtime.go.
__attribute__((visibility("hidden"))) int __wrap_pthread_create(pthread_t *thread, const pthread_attr_t *attr, void *(*run)(void *), void *arg)
{
	static atomic_uint made;
	unsigned long own = prctl(PR_GET_TIMERSLACK, 0, 0, 0, 0);
	prctl(PR_SET_TIMERSLACK, atomic_fetch_add(&made, 1) == 1 ? 25000000UL : host_slack, 0, 0, 0);
	int err = __real_pthread_create(thread, attr, run, arg);
	prctl(PR_SET_TIMERSLACK, own, 0, 0, 0);
	return err;
}
