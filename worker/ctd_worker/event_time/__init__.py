"""Event time: which step each record belongs to, and when a step is complete.

A record belongs to the step in which its flow ended. Each partition is read in *blocks* of 8,192 messages, or
of what arrived in 2 s or before the next step was due. Its *clock* is the time that nine in ten records of
its latest block have reached. A step closes, at the latest, when the clock of every partition that is not
idle has passed the step's end by the lateness. A record's fate depends only on its own partition's order, and
slabs add up exactly in any order.

Clocks and gaps (`clock.py`, `assembler.py`, `pace.py`):
- If every record leaps ahead, that is a gap, believed after 32,768 records or the idle timeout. Empty steps
  cost nothing. If clocks disagree in a partition's first block, the one with most records is believed.
- Time counts towards the idle timeout only while the broker confirms that there is nothing to read, or while
  the partition is offline and others are not. When all partitions have been silent for the idle timeout plus
  the lateness, the last steps close.
- A partition that runs ahead in a backlog is paused.

Closing steps early, unless a lateness is set (`promptness.py`, `lulls.py`):
- A partition's *disorder* is the most by which a record has trailed the newest one before it, over the last 5
  to 10 minutes. The partition *promises* that a step is complete once its newest record is past the step's
  end by 0.1 s plus 1.25 times the disorder. The block is cut at once, and the step closes when every active
  partition has promised it.
- It promises nothing while the wait would be 10 s or more, as the lateness closes the step as soon. Nor does
  it for records that are over 10 s old at their Kafka timestamp, since a flow cache that has just started
  looks orderly until its first active timeout. Nor does it for its first 20 s, or for 2 s after a leap.
- A record that breaks a promise, but is within the lateness, is *carried* into the first step that was not
  promised, and lengthens the wait. A restarted worker carries the same ones. A file has no Kafka timestamps,
  so `replay` carries nothing.
- A partition whose records come over 2 s apart cannot promise in time. While the broker has nothing for it,
  steps wait 1 s plus 1.25 times the longest delay of the last 100 records that ended a lull. A busy partition
  that falls silent is waited for until it is idle. If an idle partition was making no promises, steps wait
  the whole lateness for the next 5 minutes. Records of a sparse or idle partition are carried too, but which
  they are depends on when they were read.

Flow caches beside a sampler, unless a lateness is set (`tardiness.py`):
- A *sampler* is a feed whose records are under 6 s old and have no durations. Every other feed is *delayed*
  by its longest lag plus 3 s, rounded up to a multiple of 5 s. The delay rises at once. After 5 minutes in
  which no record needed it, it falls by 1 s in every 10.
- A partition without a sampler heeds one in another partition from 10 s after its start, and is no longer
  waited for.

Wrong clocks (`feed_clocks.py`, `slow_clock.py`):
- A record's *age* runs to the collector's time of receipt or, where it has none, to its Kafka timestamp. A
  feed with a wrong clock gets an offset, by which each of its records within 75 s of that age is moved.
- A clock that is fast, or over 15 minutes slow, is mended at once. Without times of receipt, a partition with
  nothing on time loses 30 s, in which it could be a backlog. One that is 70 s to 15 minutes slow is mended
  after 10 s without a record on time, or 30 s without times of receipt.
- A corrected clock counts at once. One that jumps to another wrong time loses 5 s. One that is as slow as all
  the others is left alone.
"""
