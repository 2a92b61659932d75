"""What a member of the consumer group does.

The holder of state partition n runs shard n, and reads its input with a second consumer. It takes over by
initialising the shard's transactional id, which fences the last owner. It restores the newest whole snapshot,
checks its positions, redoes the journal without publishing, and commits a new snapshot.

- The journal says where each block of input ended, when, and how long its partition had been idle. That is
  all that timing contributes to the result, so the successor arrives at the same state, even where records
  were late. If the journal's records are gone or offline, it goes on from the snapshot alone, and withholds
  the events of steps that were already published.
- Every change of settings is committed with a snapshot and with the `end` events that it causes, so a journal
  never spans one. Calm steps that were put off are judged before it. A successor redoes the journal under the
  stored settings, and then takes up its own as such a change. The snapshot is stored twice, so that a
  fallback to the older one has those settings too.
- A redo without the journal, or of another release's, may judge differently. So `reconciling.py` then fits
  the open incidents to the published events.
- An aborted transaction is tried again from memory. Any other failure, or a commit that gets no answer, takes
  the same path as a crash.
- A stored position is an offset, the topic's id, and the *leader epoch* of the last record read. Kafka raises
  a partition's epoch whenever its leader changes or restarts, and stamps each record with it. If the record
  before the offset now has a later epoch, or the partition ends before the offset, the log was truncated, and
  a binary search on the epochs finds where. A position of format 1 has no topic id. If it lies past the end
  of its partition, the topic is taken to be new, and is read from its beginning.
- When a topic's id changes, the worker stores a snapshot if it can, and takes the shard over anew. It does
  the same when a partition returns that was offline at the takeover, since its position could not be checked
  then.
"""
