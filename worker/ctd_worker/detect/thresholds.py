"""Every number that decides a verdict, with its unit and its reason.

A floor is the least rate that counts as a flood, or the least number of sources that counts as a crowd.
Limits on memory and work stand beside the code that they bound.
"""

# How far traffic must rise
FLOOR_PPS = 10_000.0  # packets/s: a dozen samples in 5 s at 1:4,096, and the least that troubles a small host
FLOOR_BPS = 100e6  # bits/s: the size of a small customer's link
STANDARD_ERRORS = 3.0  # taken off a sampled rate, so that luck in sampling is no flood
OVER_MEAN = 1.0  # share of the mean that may be added to it: ordinary traffic doubles now and then
OVER_PEAK = 0.5  # share of a past burst that may be added to it: bursts recur at about one height
GROWN = 0.2  # share by which the sources must really be more, however suspect they have become
KNOWN_MIX_FLOORS = 3.0  # floors, for more of something normal: busy moments reach one or two
SESSION_FLOORS = 5.0  # floors, for packets in sessions or in one tunnel: real ones are that fast
OVERWHELMING_FLOORS = 100.0  # floors of packets that nothing excuses: over 10 Gbit/s of full packets
PREFIX_FLOORS = 2.0  # factor for each step from a host to a wider prefix, which scans and noise reach too
RECONNECTIONS = 2.5  # connections/s for each source of the floor, by sources that keep coming back
REQUEST_PACKETS = 40.0  # packets in a connection, at most: a bot asks once, and a browser loads a page

# How long it must last
CERTAIN = 3.0  # times the limit: a crowd this large is announced at once, and a smaller one after a moment
MOMENT_SECONDS = 5.0  # within which a flow's two directions, or all flows of a flood, are exported
PATIENCE_SECONDS = 20.0  # for which what may be clients must last: bursts on the hour are over by then
CONTINUES = 0.5  # share of the limit that keeps an incident open, so that it does not flap
QUIET_SECONDS = 150.0  # without attack end an incident, so that pulses make one
LONGEST_TIMEOUT_SECONDS = 300.0  # of an exporter's cache, across which flows are pieced together
GROWTH_SECONDS = 3600.0  # after which what may be clients is normal; a day for other unmarked traffic

# What is learned
MEAN_SECONDS = 600.0  # memory of the usual traffic: longer than most attacks, shorter than the day's swing
RECENT_SECONDS = 20.0  # memory of the smoothed rate, in which a thin flood gathers enough samples
LONG_MEMORY_SECONDS = 6 * 3600.0  # half-life of past bursts and of R's fibers: they outlast a night
LEARNED_GROWTH = 1.5  # times the mean: no more is learned from a step, or a ramp would lift its own limit
SMALL = 0.25  # a small part: of a floor, which a step may add to what is learned, or of an attack
EPSILON = 0.3  # share of a fiber's norm that R may leave and still explain it: sampling noise is below it
MIX_SAMPLES = 30.0  # sampled packets that show a mix to within EPSILON
CROWD_FIT = 0.3  # share of its known sources that R explains of a true crowd; chance gives up to 0.2

# What counts as a sign of innocence, or of guilt
WEAK_SUSPICION = 0.25  # weight of a source with a sign of innocence that a flood could show as well
CONNECTION_SAMPLES = 3.0  # packets seen between the same ports make a connection, which forgers lack
ANSWER_SHARE = 0.05  # packets sent back for each received, at least, in a transfer that is wanted
FORGED_POPULATION = 30_000.0  # addresses: few botnets are larger, and forgers draw on millions

# Shares of an attack
MINOR = 0.02  # less than this is left out of the attack, and a filter that takes less of normal is safe
HOST_SHARE = 0.15  # of a prefix's excess: a host with more is attacked by itself, so a carpet has 7 or more
DOMINANT = 0.7  # names the vector
NEARLY_ALL = 0.9  # must be matched by the filters, and lie within the victim's prefix
