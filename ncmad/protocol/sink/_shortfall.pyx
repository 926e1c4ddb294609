# distutils: extra_compile_args = -ffp-contract=off
# cython: auto_pickle=False, binding=False
"""How many more slots each open block should need, if every source sends its blocks in order.

A block is decoded either alone, with the others as interference, or jointly with some of them. The
forecast takes whichever ends sooner, at the channel's mean rates, and goes on to the next blocks.
"""

cimport cython
from libc.math cimport INFINITY, sqrt

from ncmad.protocol.sink._rates cimport Rates, least, most

cdef enum:
    MAX_SOURCES = 16

cdef double ALWAYS_SENDING = 0.9  # of its slots; a source that misses fewer will keep up from now
cdef double TOGETHER = 1.02  # blocks that should end within this factor of one time end together
cdef double LEAST_STEP = 1e-6  # slots; tells a block that has just started from the older ones

cdef struct Rate:
    double sent, heard, clean, share, observed

cdef struct End:
    double time
    double rate  # that which decides the time

cdef struct Head:  # the block that a source is sending
    int source, place
    double since, clean, heard
    Rate rates
    End end


cdef inline End sooner(End a, End b) noexcept:
    return b if b.time < a.time or (b.time == a.time and b.rate < a.rate) else a


cdef inline End later(End a, End b) noexcept:
    return b if b.time > a.time or (b.time == a.time and b.rate > a.rate) else a


cdef double start(Head *head, int source, int place, lack, double since) except -1:
    """Returns what the block adds to the lack of all heads together."""
    matched, clean, heard = lack
    head.source, head.place, head.since = source, place, since
    head.clean, head.heard = most(0, clean), most(0, heard)
    return most(0, matched)


@cython.boundscheck(True)
def forecast(dict lacks not None, rates_of, double rank_variance, backlogged, double horizon):
    cdef Head[MAX_SOURCES] heads, ending
    cdef Head *head
    cdef Rates own
    cdef int at, count = 0, ended, kept
    cdef double total = 0, now = 0, sum_rate, step, then, opened, old_lack
    cdef bint is_last, has_old
    cdef list groups = [], all_rates
    if len(lacks) > MAX_SOURCES:
        raise ValueError(f"there are {len(lacks)} sources, and at most {MAX_SOURCES} may be")
    for source, blocks in lacks.items():
        total += start(&heads[count], source, 0, blocks[0], 0)
        count += 1
    while count:
        all_rates, step = rates_of(count), INFINITY
        for at in range(count):
            own = <Rates?>all_rates[heads[at].source]
            heads[at].rates = Rate(own.sent, own.heard, own.clean, own.share, own.observed)
        sum_rate = time_heads(heads, count, total)
        for at in range(count):
            step = least(step, heads[at].end.time)
        is_last, then = now + step > horizon, now + most(step, LEAST_STEP)
        ended, kept, opened = 0, 0, 0
        for at in range(count):
            if heads[at].end.time > step * TOGETHER:
                heads[kept] = heads[at]
                kept += 1
                continue
            head = &ending[ended]
            head[0], ended = heads[at], ended + 1
            blocks = lacks[head.source]
            if head.place + 1 < len(blocks):
                opened += start(&heads[kept], head.source, head.place + 1, blocks[head.place + 1],
                                then)
                kept += 1
            elif head.source in backlogged:
                is_last = True
        count, has_old, old_lack = kept, False, 0
        groups.append(group(ending, ended, now, sum_rate, rank_variance))
        for at in range(count):
            head = &heads[at]
            if head.since <= now:
                if is_last:
                    groups.append(group(head, 1, now, sum_rate, rank_variance))
                head.clean -= head.rates.clean * step
                head.heard = most(0, head.heard - head.rates.heard * step)
                has_old, old_lack = True, old_lack + head.heard
        if is_last:
            break
        total = most(total - sum_rate * step, old_lack) if has_old else 0
        for at in range(count):
            if heads[at].since <= now:
                heads[at].clean = most(heads[at].heard, least(heads[at].clean, total))
        total, now = total + opened, then
    return groups


cdef list group(const Head *heads, int count, double now, double sum_rate, double variance):
    """They get one end and one deviation, so that their plans keep them in the same slots."""
    cdef const Head *last = heads
    cdef double since = INFINITY, longest, deviation, duty, slots
    cdef int at
    for at in range(count):
        since = least(since, heads[at].since)
        if heads[at].end.time > last.end.time:
            last = &heads[at]
    if last.end.rate < sum_rate:
        variance = most(1 - last.end.rate, variance)
    longest = now + last.end.time - since
    deviation = sqrt(variance * longest / last.end.rate * (1 + longest / last.rates.observed))
    forecasts = []
    for at in range(count):
        duty = heads[at].rates.sent
        slots = (now + last.end.time - heads[at].since) * (1 if duty > ALWAYS_SENDING else duty)
        forecasts.append((heads[at].source, heads[at].place, slots, deviation))
    return forecasts


cdef inline End if_others_known(const Head *head) noexcept:
    return End(head.heard / head.rates.heard, head.rates.heard)


cdef void sort_heads(Head *heads, int count) noexcept:
    cdef Head head
    cdef int at, place
    for at in range(1, count):
        head, place = heads[at], at
        while place and if_others_known(&heads[place - 1]).time > if_others_known(&head).time:
            heads[place] = heads[place - 1]
            place -= 1
        heads[place] = head


cdef double time_heads(Head *heads, int count, double total) noexcept:
    """Sets when each should end. Returns the sum rate.

    The sets that it tries are the heads that would be soonest if all others were known.
    """
    cdef double sum_rate = 0, others_heard = 0, others_lack = 0, lack = 0, clean = 0, rate
    cdef End jointly, soonest = End(INFINITY, 1)
    cdef Head *head
    cdef int at
    sort_heads(heads, count)
    for at in range(count):
        sum_rate += heads[at].rates.share
        others_heard += heads[at].rates.heard
        others_lack += heads[at].heard
    for at in range(count):
        head = &heads[at]
        lack, clean = lack + head.clean, clean + head.rates.clean
        others_heard, others_lack = others_heard - head.rates.heard, others_lack - head.heard
        rate = most(least(clean, sum_rate), sum_rate - others_heard)
        jointly = End(most(0, least(lack, total - others_lack)) / rate, rate)
        head.end = later(jointly, if_others_known(head))
    for at in reversed(range(count)):
        head = &heads[at]
        soonest = sooner(soonest, head.end)
        head.end = sooner(soonest, End(head.clean / head.rates.clean, head.rates.clean))
    return sum_rate
