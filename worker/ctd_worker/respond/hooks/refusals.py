"""Tells a post that its receiver will never take from one that only meets a bad time."""

LEAST_FAILURES = 3
"""No post is given up sooner. Mattermost, for one, answers 400 when its database fails for a moment."""
_BAD_CONTENT = (400, 413, 422)
_TRY_LATER = (408, 425, 429)


def is_refused(status: int, failures: int, *, takes_others: bool, blocks_new_attack: bool) -> bool:
    """Whether to give up a post that has failed `failures` times, the last time with this HTTP status.

    `takes_others` says that the receiver has accepted another post since this one first failed.
    `blocks_new_attack` says that a later incident of the same victim waits behind it.
    """
    if failures < LEAST_FAILURES or status in _TRY_LATER:
        return False
    if status in _BAD_CONTENT:
        return True
    if 400 <= status < 500:
        # A 403 or 404 may be about this event, or about a wrong URL that the operator will mend.
        return takes_others or blocks_new_attack
    # A receiver that crashes on one event must not keep its victim's later attacks quiet for ever.
    return takes_others and blocks_new_attack
